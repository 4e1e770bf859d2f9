"""Example 1 of Cai, Chen and Zidek: the local power of the DELR test for a composite hypothesis.

The paper finds a noncentrality of 10.29 and a power of 0.83.
"""

from scipy import stats

import drmcvx as drm

design = drm.Design(stats.gamma(2), basis="x, log(x)", beta=[[-1, 1], [-2, 2]], proportions=[0.4, 0.3, 0.3])
result = design.local_power("2*beta[1] == beta[2]", c=[[2, 3], [-1, 0]], level=0.05, approximation="local")
print(result.summary())
