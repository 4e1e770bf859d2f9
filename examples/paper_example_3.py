"""Example 3 of Cai, Chen and Zidek: a third sample raises the power of a test about the first two.

The paper finds noncentralities of 5.90 and 6.67, and powers of 0.577 and 0.633. It prints eta = (4, 4) for
the two-sample test, but its 5.90 belongs to eta = (3.464, 3.464), from those two samples' own proportions.
"""

from scipy import stats

import drmcvx as drm

design = drm.Design(stats.norm(), basis="x, x**2", beta=[[6, -1.5], [-0.25, 0.375]], proportions=[2, 1, 1])
result = design.pooling("beta[1] == (6, -1.5)", c={1: [2, 2]}, approximation="local")
print(result.summary())
