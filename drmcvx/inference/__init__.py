"""Hypothesis tests and confidence intervals. Every test uses these modules, in this order.

settings           the options: statistic, calibration and solver
nested             the fits under the null and under the alternative
statistics         the DELR, Wald and score statistics
constraints        the rank, correlations and influence functions of the null's constraints
null_distribution  chi-square, chi-bar-square or, with the design effects of `rao_scott`, F
asymptotic         the p-value from that distribution; `resampling` simulates it instead
combined           the automatic basis's test of equality, over its `degrees`, and the kind of `difference`
profile            confidence intervals by test inversion
estimate           estimate, interval and test of a smooth function; `quantiles` tabulates quantiles
"""
