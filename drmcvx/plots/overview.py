"""The two pictures at the front of a report: the groups side by side, and a grid of their comparisons."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution
from drmcvx.fit import Fit, populations_of
from drmcvx.plots import fit_helpers, style
from drmcvx.plots.density_curves import compute_default_edges
from drmcvx.plots.intervals import Bars, draw_bars, finite_range
from drmcvx.utils.type_aliases import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAIL = 0.01
"""The view may leave out this much of each tail of a group, so that an outlier cannot squeeze the rest."""

# Row k runs from k to k + 1, downwards. These are the heights of its parts within that.
_LABEL = 0.15
_HISTOGRAM_TOP = 0.24
_HISTOGRAM_BASE = 0.56
_FIRST_QUANTILE = 0.64
_MEAN = 0.92

_MARKERS = "os^v"

_VERDICTS = {
    "higher": ("^", style.COLOURS[0]),
    "lower": ("v", style.COLOURS[1]),
    "different": ("o", style.GREY),
}
"""The marker and the colour of each verdict. The markers tell them apart in black and white too."""


def overview(fit: Fit, means: Bars, quantiles: Mapping[str, Bars], *, ax: Axes) -> Axes:
    """Draw a row for each population: a histogram of its sample, over its quantiles and its mean.

    In the bars, `y` is the position of the population. The keys of `quantiles` are their names.
    """
    samples = populations_of(fit).samples
    own = [DiscreteDistribution.from_sample(samples, k) for k in range(len(samples))]
    shown = [steps.quantile(np.array([_TAIL, 1 - _TAIL])) for steps in own]
    for bars in [means, *quantiles.values()]:
        shown += [bars.estimate, bars.low, bars.high]
    view = finite_range(*shown)

    for k, label in enumerate(fit.labels):
        in_view = (samples[label] >= view[0]) & (samples[label] <= view[1])
        _draw_histogram(
            ax, k, samples[label][in_view & samples.censoring.is_observed(samples[label])], own[k]
        )
        # The label stands inside the row, so that a long one takes no room from the data.
        place = ax.get_yaxis_transform()
        ax.text(
            0,
            k + _LABEL,
            style.escape_text(label),
            transform=place,
            va="center",
            weight="bold",
            in_layout=False,
        )
        ax.axhline(k, color=style.GREY, alpha=0.3, linewidth=0.6)

    # Each probability has its own offset in the row, because the intervals of neighbouring ones can overlap.
    offsets = np.linspace(_FIRST_QUANTILE, _MEAN, len(quantiles), endpoint=False)
    for j, (name, bars) in enumerate(quantiles.items()):
        if not np.isnan(bars.estimate).all():
            placed = bars._replace(y=bars.y + offsets[j])
            marker = _MARKERS[j % len(_MARKERS)]
            draw_bars(
                ax, placed, view, colour=style.get_colour(j), label=style.escape_text(name), marker=marker
            )
    if len(means.y) > 0:
        draw_bars(ax, means._replace(y=means.y + _MEAN), view, colour="black", label="mean", marker="D")

    ax.set(xlabel=fit_helpers.format_axis_label(fit), ylim=(len(samples), 0), yticks=[])
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x", alpha=0.2)
    _legend_above(ax)
    return ax


def _draw_histogram(ax: Axes, k: int, values: np.ndarray, sample: DiscreteDistribution) -> None:
    """Draw some `values` of sample k, with the masses that they have in the whole `sample`."""
    if len(values) == 0:
        return
    edges = compute_default_edges(values)
    drawn = np.isin(sample.values, values)
    masses, _ = np.histogram(sample.values[drawn], edges, weights=sample.masses[drawn])
    tops = _HISTOGRAM_BASE - (_HISTOGRAM_BASE - _HISTOGRAM_TOP) * masses / masses.max()
    ax.stairs(k + tops, edges, baseline=k + _HISTOGRAM_BASE, fill=True, color=style.GREY, alpha=0.25)


def pair_grid(labels: Sequence[Label], verdicts: np.ndarray, *, ax: Axes) -> Axes:
    """Draw a square for each pair, with the groups that are most often the higher at the top and the left.

    ``verdicts[a, b]`` says how group a compares with group b: "higher", "lower", "different" or "".
    """
    wins = (verdicts == "higher").sum(axis=1) - (verdicts == "lower").sum(axis=1)
    order = np.argsort(-wins, kind="stable")
    ordered = verdicts[np.ix_(order, order)]
    for verdict, (marker, colour) in _VERDICTS.items():
        rows, columns = np.nonzero(ordered == verdict)
        if len(rows) > 0:
            ax.plot(columns, rows, marker, color=colour, markersize=7, label=f"row is {verdict}")

    count = len(labels)
    names = [style.escape_text(labels[k]) for k in order]
    ax.set_xticks(range(count), names, rotation=90)
    ax.set_yticks(range(count), names)
    borders = np.arange(count + 1) - 0.5
    ax.hlines(borders, borders[0], borders[-1], color=style.GREY, alpha=0.3, linewidth=0.6)
    ax.vlines(borders, borders[0], borders[-1], color=style.GREY, alpha=0.3, linewidth=0.6)
    ax.plot(borders, borders, color=style.GREY, alpha=0.3, linewidth=0.6)
    ax.set(xlim=(borders[0], borders[-1]), ylim=(borders[-1], borders[0]), aspect="equal")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    _legend_above(ax)
    return ax


def _legend_above(ax: Axes) -> None:
    style.draw_legend(
        ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, columnspacing=1, handletextpad=0.1
    )
