"""Helpers for plots of a fit: population selection, the axis label, and confidence bands."""

from typing import TYPE_CHECKING

from drmcvx.data.labels import find_label_index
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.fit import Fit, populations_of
from drmcvx.plots import style
from drmcvx.utils.distributions.t_and_f import compute_two_sided_critical_value
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check_fit(fit: object) -> None:
    """Raise DRMError unless `fit` is a `Fit`."""
    if not isinstance(fit, Fit):
        raise DRMError(f"fit must be a Fit; got {type(fit).__name__}.", remedy="Pass model.fit().")


def get_population_indices(fit: Fit, labels: object, plot_name: str) -> list[int]:
    """Return the indices of one label, of a list of them or, for None, of every population.

    `plot_name` names the plot, in the error for vector data.
    """
    check_fit(fit)
    populations_of(fit).require_scalar(plot_name)
    if labels is None:
        return list(range(len(fit.labels)))
    if not isinstance(labels, list | tuple) or labels in fit.labels:  # A tuple can be one label.
        return [find_label_index(fit.labels, labels)]
    if not labels:
        raise DRMError("labels is empty.", remedy="Name a population, or leave labels out to draw them all.")
    return [find_label_index(fit.labels, label) for label in labels]


def format_axis_label(fit: Fit) -> str:
    """Return the label of the data's axis."""
    samples = populations_of(fit).samples
    name = samples.columns[0] if len(samples.columns) == 1 else "x"
    return style.escape_text(name if samples.unit is None else f"{name} ({samples.unit})")


def compute_band_critical_value(fit: FitRecord, confidence: float | None) -> float | None:
    """Return a band's half width in standard errors, or None if no band is requested or none exists."""
    if confidence is None:
        return None
    critical_value = compute_two_sided_critical_value(confidence, fit.residual_df)
    return None if fit.nonnormality_reason else critical_value


def add_band_legend_entry(ax: Axes, fit: FitRecord, confidence: float | None) -> None:
    """Add a legend entry with the band's confidence level, or the reason why there is no band."""
    if confidence is None:
        return
    reason = fit.nonnormality_reason
    if reason:
        style.add_legend_entry(ax, f"no band: {reason.lower()}", linestyle="none")
    else:
        label = style.escape_text(f"pointwise {100 * confidence:.10g}% band")
        style.add_legend_entry(ax, label, linewidth=7, alpha=0.25, solid_capstyle="butt")
