"""Null distributions (chi-square, chi-bar-square, t and F) and adjustments for multiple testing."""
