"""Adjustment of p-values for multiple testing, on the log scale so that tiny p-values do not underflow.

With N p-values in ascending order, the one of rank i becomes

    Bonferroni            N p_i
    Holm                  the largest of (N + 1 - j) p_j over j <= i
    Benjamini-Hochberg    the smallest of N p_j / j over j >= i

or 1, if that is less.
"""

import numpy as np

from drmcvx.utils.validation import make_argument_error

ADJUSTMENTS = ("none", "bonferroni", "holm", "bh")

_SYNONYMS = {"benjamini-hochberg": "bh", "fdr_bh": "bh"}


def normalize_adjustment_name(adjust: str | None) -> str:
    """Return the one of `ADJUSTMENTS` that `adjust` names. Case is ignored, and None means "none"."""
    name = str(adjust).lower()
    name = _SYNONYMS.get(name, name)
    if name not in ADJUSTMENTS:
        raise make_argument_error(
            "adjust", "'none', 'bonferroni', 'holm' or 'bh' (Benjamini-Hochberg)", adjust
        )
    return name


def adjust_log_pvalues(log_pvalues: np.ndarray, adjust: str | None) -> np.ndarray:
    """Return the logarithms of the adjusted p-values. A NaN stays NaN, and still counts as a comparison.

    >>> np.exp(adjust_log_pvalues(np.log([0.04, 0.01]), "holm")).round(6)
    array([0.04, 0.02])
    """
    name = normalize_adjustment_name(adjust)
    count = len(log_pvalues)
    order = np.argsort(log_pvalues, kind="stable")
    ascending = np.asarray(log_pvalues, dtype=float)[order]
    ranks = np.arange(1, count + 1)
    if name == "bonferroni":
        ascending = ascending + np.log(count)
    elif name == "holm":
        ascending = np.maximum.accumulate(ascending + np.log(count + 1 - ranks))
    elif name == "bh":
        scaled = ascending + np.log(count / ranks)
        ascending = np.fmin.accumulate(scaled[::-1])[::-1]
    return np.minimum(ascending, 0.0)[np.argsort(order)]
