"""Which pairs of groups are shown to differ, and in which direction.

A test of equality shows only that two distributions differ, perhaps in spread alone. A group is called
*higher* only if, in addition, the simultaneous interval for the pair's AUC excludes 1/2, and neither the
means nor the medians are in the opposite order.
"""

from dataclasses import dataclass, replace

import numpy as np

from drmcvx.inference.effect_sizes import compute_effect_sizes
from drmcvx.report.analysis import Analysis
from drmcvx.report.rounding import IntervalEstimate


@dataclass(frozen=True)
class Comparison:
    """One pair of populations, given by index.

    Attributes
    ----------
    pvalue : float
        Adjusted for the number of pairs. It is NaN if the pair could not be tested.
    auc : IntervalEstimate
        The probability that a value from `second` is larger than one from `first`.
    direction : {-1, 0, 1}
        1 if `second` is shown to be higher than `first`, and -1 if it is shown to be lower.
    """

    first: int
    second: int
    pvalue: float
    is_significant: bool
    auc: IntervalEstimate
    direction: int = 0

    @property
    def higher(self) -> int:
        """The index of the higher population, if `direction` is not 0."""
        return self.second if self.direction > 0 else self.first

    @property
    def lower(self) -> int:
        """The index of the lower population, if `direction` is not 0."""
        return self.first if self.direction > 0 else self.second


def compare_pairs(analysis: Analysis) -> list[Comparison]:
    """Return every pair or, if there is a control, the pairs that have it as their `first`."""
    index_by_label = {label: index for index, label in enumerate(analysis.samples.labels)}
    # Without a control, the pairs are post hoc tests, which apply only if the test of equality rejects.
    can_reject = analysis.is_equality_rejected or analysis.control_index is not None
    pairs = []
    for row in analysis.pairwise_table.itertuples():
        pvalue = analysis.equality_test.pvalue if len(index_by_label) == 2 else row.adjusted_pvalue
        pairs.append(
            Comparison(
                index_by_label[row.first],
                index_by_label[row.second],
                pvalue,
                is_significant=can_reject and pvalue <= analysis.options.level,
                auc=IntervalEstimate(row.auc, row.auc_low, row.auc_high),
            )
        )
    if not analysis.is_scalar or not any(pair.is_significant for pair in pairs):
        return pairs
    return _add_directions(analysis, pairs)


def _add_directions(analysis: Analysis, pairs: list[Comparison]) -> list[Comparison]:
    fit = analysis.fit
    locations = np.array([[fit.mean(label), fit.quantile(label, 0.5)] for label in fit.labels])
    bonferroni_confidence = 1 - analysis.options.level / len(pairs)
    indices = [(pair.first, pair.second) for pair in pairs]
    effects = compute_effect_sizes(analysis.samples, indices, bonferroni_confidence)

    directed_pairs = []
    for pair, low, high in zip(pairs, effects.low, effects.high, strict=True):
        excludes_half = low > 0.5 or high < 0.5
        sign = 1 if pair.auc.value > 0.5 else -1
        # A location that censoring leaves unidentified is NaN, and contradicts neither sign.
        is_contradicted = (sign * (locations[pair.second] - locations[pair.first]) < 0).any()
        is_ordered = pair.is_significant and excludes_half and not is_contradicted
        directed_pairs.append(replace(pair, direction=sign if is_ordered else 0))
    return directed_pairs
