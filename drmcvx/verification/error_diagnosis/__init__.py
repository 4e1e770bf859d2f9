"""Known error causes in programs that fit this model, each with a test of whether it explains a result.

`error_cause` has the criterion for reporting a cause, and `diagnosis` tests each on an estimate:

- `conventions`: the correct maximum, reported in another parameterisation.
- `constraints`: the maximum under other constraints, or a local one.
- `ridge`: the maximum of a penalised DEL.
- `early_stopping`: an iterate before convergence.
- `rounding`: the correct estimate, with too few digits.

`statistic` does the same for a claimed statistic.
"""
