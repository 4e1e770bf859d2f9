"""Tests and intervals for means, CDF values and quantiles when no basis is named.

covariance   how the samples' own estimates vary, under the sampling design
calibration  from a statement to a calibrated statistic, and its null distribution
ratio_test   the `TestResult`, with its p-value from that distribution or from `bootstrap`
interval     the values that the test does not reject
"""
