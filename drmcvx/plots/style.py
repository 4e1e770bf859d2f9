"""Shared plot style: axes, colours, line styles, legends, and escaping of user text.

matplotlib takes a while to import, so that is done only when something is drawn.
"""

import re
from typing import TYPE_CHECKING, Any

from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, less its yellow. It stays distinct under the common kinds of colour blindness."""

GREY = "#666666"
FIGURE_SIZE = (6.4, 4.0)

FITTED_LINE: dict[str, Any] = {"linewidth": 1.8}
"""The line of an estimate from the model."""

EMPIRICAL_LINE: dict[str, Any] = {"linewidth": 1.1, "linestyle": (0, (3, 1.5))}
"""The line of an estimate from one sample alone."""

REFERENCE_LINE: dict[str, Any] = {"linewidth": 0.8, "linestyle": ":", "color": GREY}
"""A reference line, such as a target or a diagonal."""

GOLDEN_RATIO = 0.618034
MAX_LABEL_LENGTH = 60
MAX_INSIDE_LEGEND_ENTRIES = 8
MAX_LEGEND_ROWS = 18

_TEX_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
_TEX_ESCAPES |= {character: "\\" + character for character in "$%&#_{}"}

_UNPRINTABLE_PATTERN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
"""No font draws a control character, and SVG cannot hold one."""

_ZERO_WIDTH_SPACE = "\u200b"


def get_axes(ax: Axes | None) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        _, new_axes = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")
        return apply_axes_style(new_axes)
    if not isinstance(ax, Axes):
        raise DRMError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}.", remedy="From a grid, pick one."
        )
    return ax


def apply_axes_style(ax: Axes) -> Axes:
    """Apply drmcvx's style to `ax`. It is not applied to axes that the caller supplies."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def get_colour(k: int) -> Any:
    """Return the colour of population k, which is the same in every plot."""
    if k < len(COLOURS):
        return COLOURS[k]
    from matplotlib import colormaps

    # Steps of the golden ratio keep neighbours far apart, however many there are.
    return colormaps["turbo"](k * GOLDEN_RATIO % 1)


def escape_text(text: object) -> str:
    """Truncate and escape `text`, so that matplotlib renders it literally."""
    from matplotlib import rcParams

    escaped = str(text)
    if len(escaped) > MAX_LABEL_LENGTH:
        escaped = f"{escaped[:36]}...{escaped[-21:]}"  # Long labels mostly differ at one end or the other.
    escaped = _UNPRINTABLE_PATTERN.sub(" ", escaped)
    if rcParams["text.usetex"]:
        return escaped.translate(str.maketrans(_TEX_ESCAPES))
    if rcParams["text.parse_math"]:
        escaped = escaped.replace("$", r"\$")
    if escaped == "" or escaped.startswith("_"):
        return _ZERO_WIDTH_SPACE + escaped  # A legend would drop the label otherwise.
    return escaped


def add_legend_entry(ax: Axes, label: str, **line_style: Any) -> None:
    """Add a grey legend entry for a line style that all colours share, unless `label` is already present."""
    _, labels = ax.get_legend_handles_labels()
    if label not in labels:
        ax.plot([], [], color=GREY, label=label, **line_style)


def draw_legend(ax: Axes, **options: Any) -> None:
    """Draw a legend of the labelled artists. A long one goes beside the axes, where it hides no data."""
    _, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    defaults: dict[str, Any] = {"frameon": False, "fontsize": "small", "loc": "best"}
    if len(labels) > MAX_INSIDE_LEGEND_ENTRIES:
        column_count = 1 + (len(labels) - 1) // MAX_LEGEND_ROWS
        defaults |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": column_count}
    ax.legend(**(defaults | options))
