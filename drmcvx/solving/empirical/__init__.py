"""The maximum of the samples' own empirical likelihoods under a hypothesis on means, CDFs or quantiles.

The problem and its duality gap are in likelihood/empirical_formulation.py and empirical_program.py.

1. `quantiles` searches over the values of the quantiles, which it holds in ranges.
2. `translation` turns the statement and those ranges into an `EmpiricalProgram`.
3. `conic` or `newton` proposes multipliers, and `maximum` accepts them by their duality gap.
"""
