"""The page's figures, as SVG. They use neither pyplot nor the user's matplotlib settings."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from drmcvx.plots import style
from drmcvx.plots.intervals import Bars
from drmcvx.plots.overview import overview, pair_grid
from drmcvx.report.comparisons import Comparison
from drmcvx.report.estimates import Estimates
from drmcvx.report.rounding import IntervalEstimate
from drmcvx.report.wording import format_percentile
from drmcvx.utils.exceptions import suppress_warnings
from drmcvx.utils.type_aliases import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RC_PARAMS = {"svg.fonttype": "none", "svg.hashsalt": "drmcvx", "font.size": 9.5}
"""Text stays text, so the browser's fonts draw labels in any script. The salt makes the bytes repeatable."""

EMPTY_METADATA = dict.fromkeys(["Date", "Creator", "Format", "Type"])

# Sizes in inches. The overview is narrow, so that its text stays readable when a phone scales it down.
SINGLE_PANEL_SIZE = (7.2, 3.8)
PANEL_GRID_WIDTH = 9.6
PANEL_ROW_HEIGHT = 2.9
OVERVIEW_WIDTH = 5.4
OVERVIEW_MARGIN = 0.8
OVERVIEW_ROW_HEIGHT = 0.75
PAIR_GRID_MARGIN = 2.5
PAIR_GRID_CELL_SIZE = 0.17


def render_svg(panels: Sequence[Callable[..., Axes]], *, size: tuple[float, float] | None = None) -> bytes:
    """Return one figure of `size` inches. Each of the `panels` is called with ``ax=`` to draw a subplot."""
    import matplotlib.style
    from matplotlib.figure import Figure

    column_count = 2 if len(panels) == 4 else min(len(panels), 3)
    row_count = math.ceil(len(panels) / column_count)
    if size is None:
        size = SINGLE_PANEL_SIZE if len(panels) == 1 else (PANEL_GRID_WIDTH, PANEL_ROW_HEIGHT * row_count)

    buffer = io.BytesIO()
    # matplotlib warns of glyphs that its own fonts lack, but the browser draws the text.
    with matplotlib.style.context(["default", RC_PARAMS]), suppress_warnings():
        figure = Figure(figsize=size, layout="constrained")
        for index, draw_panel in enumerate(panels, start=1):
            first_axes = figure.axes[0] if figure.axes else None
            draw_panel(
                ax=style.apply_axes_style(
                    figure.add_subplot(row_count, column_count, index, sharex=first_axes)
                )
            )
        figure.savefig(buffer, format="svg", metadata=EMPTY_METADATA)
    return buffer.getvalue()


def render_overview(estimates: Estimates) -> bytes:
    """Return a histogram of each group, above the estimates and intervals of the table of groups."""
    estimates.analysis.require_scalar()
    quantiles = {
        format_percentile(p): _make_bars(estimate_by_index, estimates.options.side)
        for p, estimate_by_index in estimates.quantiles.items()
    }
    draw = partial(overview, estimates.fit, _make_bars(estimates.means, "both"), quantiles)
    height = OVERVIEW_MARGIN + OVERVIEW_ROW_HEIGHT * len(estimates.samples)
    return render_svg([draw], size=(OVERVIEW_WIDTH, height))


def _make_bars(estimate_by_index: Mapping[int, IntervalEstimate], side: str) -> Bars:
    """Return a bar for each population. The bar of a one-sided limit runs from the estimate to the limit."""
    estimates = estimate_by_index.values()
    values = np.array([estimate.value for estimate in estimates])
    return Bars(
        y=np.array(list(estimate_by_index), dtype=float),
        estimate=values,
        low=values if side == "upper" else np.array([estimate.low for estimate in estimates]),
        high=values if side == "lower" else np.array([estimate.high for estimate in estimates]),
    )


def render_pair_grid(labels: Sequence[Label], pairs: Sequence[Comparison]) -> bytes:
    """Return a matrix that shows the verdict on each pair."""
    verdicts = np.full((len(labels), len(labels)), "", dtype=object)
    for pair in pairs:
        if pair.direction:
            verdicts[pair.higher, pair.lower] = "higher"
            verdicts[pair.lower, pair.higher] = "lower"
        elif pair.is_significant:
            verdicts[pair.first, pair.second] = verdicts[pair.second, pair.first] = "different"
    width = PAIR_GRID_MARGIN + PAIR_GRID_CELL_SIZE * len(labels)
    return render_svg([partial(pair_grid, labels, verdicts)], size=(width, width))
