"""Results derived from a solution: the fit record, theta, its covariance and the diagnostics."""
