"""Resampling p-values, for samples too small for the asymptotic null distribution.

`calibration` is the entry point. It pairs a resample generator (`bootstrap`, `permutation`) with a function
that computes the statistics (`statistics`). `monte_carlo` runs both and counts the extreme resamples.
"""
