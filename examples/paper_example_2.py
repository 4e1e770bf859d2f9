"""Example 2 of Cai, Chen and Zidek: the sample size for a power of 0.8 in the setting of Example 1.

The paper finds n = 50, by the local approximation of its Theorem 2.
"""

from scipy import stats

import drmcvx as drm

design = drm.Design(stats.gamma(2), basis="x, log(x)", beta=[[-1, 1], [-2, 2]], proportions=[0.4, 0.3, 0.3])
result = design.sample_size(
    "2*beta[1] == beta[2]", shift=[[0.5, 1.5], [0.5, 0.5]], power=0.8, approximation="local"
)
print(result.summary())
