"""Plot of the ROC curve of two populations."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from drmcvx.estimation.populations import quantities
from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution
from drmcvx.fit import Fit, populations_of
from drmcvx.plots import fit_helpers, style
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 2_000


def roc(fit: Fit, negative: Label, positive: Label, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the ROC curve of a cutoff: from the model (solid), and from the two samples alone (dashed).

    A dot marks the Youden index. Across a tie or a censored range the curve is a straight line.

    Parameters
    ----------
    fit : Fit
        The fit whose populations are drawn.
    negative, positive : label
        A value above the cutoff is taken to come from `positive`.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> roc(DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit(), "a", "b").get_ylabel()
    'share of b above the cutoff'
    """
    a, b = fit_helpers.get_population_indices(fit, [negative, positive], "a ROC curve")
    if a == b:
        raise DRMError("negative and positive are the same population.", remedy="Pass two different labels.")
    populations = populations_of(fit)
    cutoffs = np.append(-np.inf, populations.get_pooled_distribution(a).values)
    fitted_curve = _RocCurve.from_distributions(
        populations.get_pooled_distribution(a), populations.get_pooled_distribution(b), cutoffs
    )
    empirical_curve = _RocCurve.from_distributions(
        DiscreteDistribution.from_sample(populations.samples, a),
        DiscreteDistribution.from_sample(populations.samples, b),
        cutoffs,
    )
    area, _ = quantities.estimate_auc(populations, a, b)
    best_cutoff, _ = quantities.estimate_cutoff(populations, a, b)

    ax = style.get_axes(ax)
    colour = style.get_colour(b)
    ax.plot([0, 1], [0, 1], **style.REFERENCE_LINE)
    name = "samples" if populations.are_sample_distributions else "fitted"
    if not np.isnan(area):
        name += f", AUC {area:.3f}"
    ax.plot(*fitted_curve.downsample(), color=colour, label=name, **style.FITTED_LINE)
    if not populations.are_sample_distributions:
        ax.plot(*empirical_curve.downsample(), color=colour, label="samples alone", **style.EMPIRICAL_LINE)
    if not np.isnan(best_cutoff):
        best_index = np.argmax(fitted_curve.true_positives - fitted_curve.false_positives)
        point = (fitted_curve.false_positives[best_index], fitted_curve.true_positives[best_index])
        ax.plot(*point, "o", color=colour, markersize=6, label=f"Youden index, at {best_cutoff:.4g}")
    ax.set_xlabel(f"share of {style.escape_text(fit.labels[a])} above the cutoff")
    ax.set_ylabel(f"share of {style.escape_text(fit.labels[b])} above the cutoff")
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    style.draw_legend(ax, loc="upper left" if area < 0.5 else "lower right")
    return ax


class _RocCurve(NamedTuple):
    """The proportions of the negative and of the positive population above each cutoff."""

    false_positives: np.ndarray
    true_positives: np.ndarray

    @classmethod
    def from_distributions(
        cls, negative: DiscreteDistribution, positive: DiscreteDistribution, cutoffs: np.ndarray
    ) -> _RocCurve:
        return cls(1 - negative.cdf(cutoffs), 1 - positive.cdf(cutoffs))

    def downsample(self) -> _RocCurve:
        """Return the endpoints, and the points on both sides of each visible step."""
        path_position = (self.false_positives + self.true_positives) / 2
        step_indices = np.flatnonzero(np.diff(np.floor(path_position * MAX_POINTS)))
        indices = np.unique([0, *step_indices, *(step_indices + 1), len(path_position) - 1])
        return _RocCurve(self.false_positives[indices], self.true_positives[indices])
