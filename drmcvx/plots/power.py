"""The asymptotic power of a design."""

from typing import TYPE_CHECKING, Any

from drmcvx.plots import style
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.validation import check_probability

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

REQUIRED_COLUMNS = {"n", "scale", "power", "small_sample"}
SMALL_SAMPLE_STYLE: dict[str, Any] = {"linewidth": 1.1, "linestyle": "--"}

MIN_UNMARKED_POINTS = 10
"""A curve with fewer points gets markers, because linear interpolation between them is inaccurate."""


def power_curve(
    curve: "pd.DataFrame", *, target: float | None = None, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the table of `Design.power_curve`, against the total size or the multiple of the shift.

    The one with more values goes on the x axis, and each value of the other gets a line. A line is dashed
    where the samples are too small to trust the approximation.

    Parameters
    ----------
    curve : DataFrame
        What `Design.power_curve` returned.
    target : float, optional
        A power to mark.
    label : str, optional
        To tell these curves from others on the same axes.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from scipy import stats
    >>> from drmcvx import Design
    >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
    >>> power_curve(design.power_curve(shift=[[0.3]]), target=0.8).get_xlabel()
    'total sample size'
    """
    if not set(getattr(curve, "columns", ())) >= REQUIRED_COLUMNS or len(curve) == 0:
        raise DRMError(
            "curve must be a non-empty power curve table.",
            remedy="Pass the result of design.power_curve(...).",
        )
    if target is not None:
        check_probability("target", target)
    by_size = curve["n"].nunique() >= curve["scale"].nunique()
    x_column = "n" if by_size else "scale"
    group_column = "scale" if by_size else "n"

    ax = style.get_axes(ax)
    existing_curve_count = sum(line.get_gid() == "power" for line in ax.lines)
    for j, (value, rows) in enumerate(curve.sort_values(x_column).groupby(group_column)):
        names = [] if label is None else [str(label)]
        if not by_size:
            names.append(f"n = {value:,}")
        elif (curve["scale"] != 1).any():
            names.append(f"shift × {value:g}")
        name = style.escape_text(", ".join(names)) if names else None
        colour = style.get_colour(existing_curve_count + j)

        # The whole curve is dashed, and the part that can be trusted is drawn over it.
        marker = "." if len(rows) < MIN_UNMARKED_POINTS else ""
        ax.plot(rows[x_column], rows["power"], color=colour, marker=marker, **SMALL_SAMPLE_STYLE)
        reliable_power = rows["power"].mask(rows["small_sample"])
        ax.plot(rows[x_column], reliable_power, color=colour, label=name, gid="power", **style.FITTED_LINE)
    if curve["small_sample"].any():
        style.add_legend_entry(ax, "small samples", **SMALL_SAMPLE_STYLE)
    if target is not None:
        ax.axhline(target, **style.REFERENCE_LINE)
    ax.set(xlabel="total sample size" if by_size else "multiple of the shift", ylabel="power", ylim=(0, 1.02))
    style.draw_legend(ax)
    return ax
