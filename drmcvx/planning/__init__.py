"""How large a study? Information, power, sample size and allocation."""
