"""What was observed? Samples and their labels."""
