"""The fitted distributions: probabilities, CDFs, quantiles and densities."""
