"""The maximum under a hypothesis on means, CDFs or quantiles, where the probability masses are variables too.

The problem itself is in likelihood/mass_formulation.py. The constraints pass through these modules in order.

1. `reduction` merges the populations that they make equal.
2. `quantiles` restricts each quantile to a range, and `branch_and_bound` searches over those ranges.
3. `translation` builds a `Program` on the distinct observations, which `support` stores.
4. `conic_engine` or `newton_engine` generates iterates.
5. `lagrangian` computes the bound at each iterate, and `acceptance` decides when to stop.

`maximizer` runs steps 2 to 5.
"""
