"""Estimates with their confidence intervals, as points on bars."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from drmcvx.inference.quantile_table import INTERVALS, Quantiles
from drmcvx.plots import fit_helpers, style
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 20

_ROW_HEIGHT = 0.6
"""The bars of one row are spread over this share of the distance between rows."""


class Bars(NamedTuple):
    """Estimates with their intervals, at the heights `y`. An end may be infinite, or NaN if missing."""

    y: np.ndarray
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


def finite_range(*values: np.ndarray) -> tuple[float, float]:
    """Return the range of the finite `values`, with a little room at each end for an arrow."""
    numbers = np.concatenate(values)
    finite = numbers[np.isfinite(numbers)]
    if len(finite) == 0:
        return 0.0, 1.0
    room = 0.05 * np.ptp(finite)
    return finite.min() - room, finite.max() + room


def draw_bars(
    ax: Axes, bars: Bars, edges: tuple[float, float], *, colour: Any, label: str | None, marker: str = "o"
) -> None:
    """Draw `bars`. An infinite end gets an arrow at one of the `edges`, and a point with no bar is hollow."""
    missing = np.isnan(bars.low) | np.isnan(bars.high)
    low = bars.low.clip(*edges)
    high = bars.high.clip(*edges)
    ax.hlines(bars.y[~missing], low[~missing], high[~missing], color=colour, **style.FITTED_LINE)
    ax.plot(bars.estimate, bars.y, marker, color=colour, markersize=5, label=label)
    ax.plot(bars.estimate[missing], bars.y[missing], marker, color="white", markersize=2.5)
    for arrow, drawn, unbounded in (("<", low, np.isinf(bars.low)), (">", high, np.isinf(bars.high))):
        ax.plot(drawn[unbounded], bars.y[unbounded], arrow, color=colour, markersize=5)


def quantile_intervals(quantiles: Quantiles, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the estimates and intervals of ``fit.quantiles(p)``, grouped by probability.

    An arrow marks an end that the data do not bound, and a hollow point an estimate with no interval.

    Parameters
    ----------
    quantiles : Quantiles
        What `Fit.quantiles` returned.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> fit = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit()
    >>> quantile_intervals(fit.quantiles([0.1, 0.5], interval="wald")).get_title()
    'Quantiles with 95% Wald intervals'
    """
    if not isinstance(quantiles, Quantiles):
        raise DRMError(
            f"This plot is of quantiles, not of {type(quantiles).__name__}.", remedy="Give fit.quantiles(p)."
        )
    probabilities, rows = np.unique(quantiles.p, return_inverse=True)
    labels = list(dict.fromkeys(quantiles.population))
    edges = finite_range(quantiles.estimate, quantiles.low, quantiles.high)

    ax = style.get_axes(ax)
    for j, label in enumerate(labels):
        own = np.array([other == label for other in quantiles.population])
        offset = _ROW_HEIGHT * ((j + 0.5) / len(labels) - 0.5)
        bars = Bars(rows[own] + offset, quantiles.estimate[own], quantiles.low[own], quantiles.high[own])
        colour = style.get_colour(quantiles.fit.labels.index(label))
        draw_bars(ax, bars, edges, colour=colour, label=style.escape_text(label))
    for row in range(1, len(probabilities), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=style.GREY, alpha=0.07, linewidth=0)

    ticks = np.arange(0, len(probabilities), 1 + len(probabilities) // _MOST_TICKS)
    ax.set_yticks(ticks, [f"{p:g}" for p in probabilities[ticks]])
    ax.set_ylim(len(probabilities) - 0.5, -0.5)
    ax.set_title(style.escape_text(_title(quantiles)), fontsize="medium")
    ax.set(xlabel=fit_helpers.format_axis_label(quantiles.fit), ylabel="probability")
    style.draw_legend(ax)
    return ax


def _title(quantiles: Quantiles) -> str:
    if (np.isnan(quantiles.low) | np.isnan(quantiles.high)).all():
        return "Quantiles, with no intervals"
    return f"Quantiles with {100 * quantiles.confidence:.10g}% {INTERVALS[quantiles.interval]} intervals"
