"""Verification of another program's estimate or statistic, with a diagnosis of any disagreement.

In the docstrings of this package, "their" refers to the other program and "our" to the certified fit.

`verify` runs the check, and `result` defines its result. They use these modules:

- `layouts` parses their parameters in any supported order.
- `target` measures their estimate against the certified fit, using `projection` for the constraints.
- `differences` finds the parameters that differ.
- `error_diagnosis` tests known error causes, and reports those that explain the disagreement.
"""
