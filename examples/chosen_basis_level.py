"""The level at 0.05 of the test of equality, with the basis that `drmcvx check` prefers on the same data."""

import sys
import warnings

import numpy as np

import drmcvx as drm
from drmcvx.model_selection.candidate_bases import generate_candidate_bases

replicates, rng = 5 if "--quick" in sys.argv else 1000, np.random.default_rng(0)
warnings.simplefilter("ignore", drm.DRMWarning)
for sizes in ([100, 100, 100], [15, 60]):
    rejected = np.zeros(2)
    for _ in range(replicates):
        model = drm.DRM([rng.gamma(2, size=size) for size in sizes], "x, log(x)")
        table = model.rank_bases(generate_candidate_bases(model.samples), engine="newton")
        chosen = table[table["delta_aic"] <= 2].nsmallest(1, "parameters")["basis"].item()
        for j, each in enumerate([model, drm.DRM(model.samples, chosen)]):
            rejected[j] += each.test(engine="newton").pvalue <= 0.05
    fixed, chosen = rejected / replicates
    print(f"gamma samples of {sizes}: fixed basis {fixed:.3f}, chosen {chosen:.3f}")
