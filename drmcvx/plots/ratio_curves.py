"""Plot of the fitted log density ratios."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.populations.log_ratios import compute_log_ratio_curve
from drmcvx.estimation.summary import get_fit_record
from drmcvx.plots import fit_helpers, style
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from drmcvx.fit import Fit

GRID_SIZE = 400
EXTRAPOLATION_STYLE: dict[str, Any] = {"linewidth": 1.1, "linestyle": ":"}

MAX_RANGE_RATIO = 3
"""The y range is limited if it exceeds this multiple of the range where the samples overlap.

Far from the overlap, a band can be wide enough to flatten the rest of the plot.
"""

RELATIVE_MARGIN = 0.6
"""The margin above and below a limited y range, as a fraction of the range in the overlap."""


def log_ratios(
    fit: "Fit", labels: object = None, *, confidence: float | None = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw each population's log density ratio to the baseline, alpha + beta' q(x), with a pointwise band.

    A curve is dotted outside the range that its sample shares with the baseline's, as it rests on the basis
    alone there.

    Parameters
    ----------
    fit : Fit
        The fit whose populations are drawn.
    labels : label or list of labels, optional
        The default is every population.
    confidence : float or None, default 0.95
        The confidence level of the bands. None omits them.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> log_ratios(DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit()).get_ylabel()
    'log density ratio'
    """
    indices = [
        k for k in fit_helpers.get_population_indices(fit, labels, "a plot of density ratios") if k > 0
    ]
    if not indices:
        raise DRMError(
            f"{fit.labels[0]} is the baseline, whose log ratio is 0.", remedy="Name another population."
        )
    populations = Populations(get_fit_record(fit))
    critical_value = fit_helpers.compute_band_critical_value(populations.fit, confidence)
    curves = {k: compute_log_ratio_curve(populations, k, GRID_SIZE) for k in indices}
    baseline = populations.samples[fit.labels[0]]

    ax = style.get_axes(ax)
    ax.axhline(
        0, color=style.get_colour(0), linewidth=1, label=style.escape_text(f"{fit.labels[0]} (baseline)")
    )
    overlap_values = [0.0]
    for k, (x, ratio, se) in curves.items():
        colour = style.get_colour(k)
        sample = populations.samples[fit.labels[k]]
        in_overlap = (x >= max(sample.min(), baseline.min())) & (x <= min(sample.max(), baseline.max()))
        overlap_values.extend(ratio[in_overlap])
        if critical_value is not None:
            low = ratio - critical_value * se
            high = ratio + critical_value * se
            ax.fill_between(x, low, high, color=colour, alpha=0.07, linewidth=0)
            ax.fill_between(x, low, high, where=in_overlap.tolist(), color=colour, alpha=0.15, linewidth=0)
            overlap_values.extend([*low[in_overlap], *high[in_overlap]])
        ax.plot(x, ratio, color=colour, **EXTRAPOLATION_STYLE)
        name = style.escape_text(fit.labels[k])
        ax.plot(x, np.where(in_overlap, ratio, np.nan), color=colour, label=name, **style.FITTED_LINE)
    _limit_y_range(ax, np.nanmin(overlap_values), np.nanmax(overlap_values))
    style.add_legend_entry(ax, "samples do not overlap", **EXTRAPOLATION_STYLE)
    fit_helpers.add_band_legend_entry(ax, populations.fit, confidence)
    ax.set(xlabel=fit_helpers.format_axis_label(fit), ylabel="log density ratio")
    style.draw_legend(ax)
    return ax


def _limit_y_range(ax: Axes, low: float, high: float) -> None:
    """Limit the y axis if it spans more than `MAX_RANGE_RATIO` times the range from `low` to `high`."""
    bottom, top = ax.get_ylim()
    height = high - low
    if height > 0 and top - bottom > MAX_RANGE_RATIO * height:
        ax.set_ylim(max(bottom, low - RELATIVE_MARGIN * height), min(top, high + RELATIVE_MARGIN * height))
