"""Plots of a fit under a nonlinear null: the linearization iterations, and the boxes of branch and bound."""

from typing import TYPE_CHECKING

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.summary import get_fit_record
from drmcvx.plots import fit_helpers, style
from drmcvx.solving.nonlinear.branch_and_bound import ContourData
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from drmcvx.fit import Fit

MIN_PLOTTED_VALUE = 1e-16
"""A logarithmic scale cannot show zero, so a smaller value is drawn here."""

FIT_GRID_SIZE = 11
"""The profile likelihood is fitted on a square grid with this many points to a side, and interpolated."""

PLOT_GRID_SIZE = 301
FIT_TOLERANCE = 1e-3  # The squared Newton decrement that is accurate enough for a plot.
MARGIN_FACTOR = 1.3  # The plot's radius, relative to the distance of the farthest visible optimum.
MIN_RADIUS = 2.0  # In standard errors.
UNIT_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def linearization_path(fit: "Fit", *, ax: "Axes | None" = None, view: str | None = None) -> "Axes":
    """Draw the iterations of sequential linearization and, where it can be drawn, the proof of optimality.

    Parameters
    ----------
    fit : Fit
        A fit under a nonlinear null.
    ax : matplotlib Axes, optional
        Where to draw one view. By default a new figure is made.
    view : {"rounds", "proof"}, optional
        "rounds" is `Fit.history` on a logarithmic scale. "proof" is the null curve over the contours of the
        likelihood, with the boxes that branch and bound pruned. That needs a null in two entries of beta.
        By default a new figure has both views if it can, and `ax` gets the iterations.

    Returns
    -------
    matplotlib Axes
        The axes of the view. With both, they are those of the iterations.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> model = DRM([[1, 2, 4, 7], [3, 5, 6, 9], [2, 3, 8, 8]], basis="x")
    >>> ax = linearization_path(model.fit("beta[1] * beta[2] == 0.01"))
    >>> [axes.get_xlabel() for axes in ax.figure.axes]
    ['round', 'beta[1, x]']
    """
    fit_helpers.check_fit(fit)
    if view is not None:
        check_choice("view", view, ("rounds", "proof"))
    fitted = get_fit_record(fit)
    if fitted.proof is None:
        raise DRMError(
            "This fit is convex, so it has no linearization iterations.",
            remedy="Give a fit under a nonlinear null.",
        )
    contour_data = fitted.proof.contour_data

    if view == "proof":
        if contour_data is None:
            raise DRMError(
                "The proof can be drawn only when it used boxes, and the constraints depend on exactly two "
                "entries of beta.",
                remedy="Use view='rounds'.",
            )
        return _draw_proof(fitted, contour_data, style.get_axes(ax))
    if view is None and ax is None and contour_data is not None:
        from matplotlib import pyplot

        width, height = style.FIGURE_SIZE
        _, (ax, proof_ax) = pyplot.subplots(1, 2, figsize=(1.8 * width, 1.2 * height), layout="constrained")
        _draw_proof(fitted, contour_data, style.apply_axes_style(proof_ax))
        return _draw_iterations(fit, style.apply_axes_style(ax))
    return _draw_iterations(fit, style.get_axes(ax))


def _draw_iterations(fit: Fit, ax: Axes) -> Axes:
    history = fit.history
    # The first iteration has no step before it, and the DEL is plotted relative to the last.
    series = {
        "DEL below its final value": [*(fit.loglik - iteration.loglik for iteration in history[:-1]), np.nan],
        "KKT residual (standard errors)": [iteration.kkt_residual for iteration in history],
        "step (standard errors)": [np.nan, *(iteration.step for iteration in history[1:])],
        "constraint violation": [iteration.violation for iteration in history],
    }
    for j, (name, values) in enumerate(series.items()):
        ax.plot(
            np.maximum(values, MIN_PLOTTED_VALUE),
            marker="os^D"[j],
            markersize=4,
            color=style.get_colour(j),
            label=name,
        )
    ax.set(xlabel="round", ylabel="size", yscale="log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    style.draw_legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def _draw_proof(fitted: FitRecord, contour_data: ContourData, ax: Axes) -> Axes:
    """Draw the null curve, the contours and the pruned boxes on `ax`, and return it.

    The boxes are in the reduced coordinates w. The map to the two entries of beta is affine, so each box is
    drawn as a parallelogram. The contours are those of the DEL, maximised over all the other parameters.
    """
    entries = contour_data.null.entries
    columns = contour_data.null.g.columns
    best = fitted.solution.history[-1].beta[columns]
    other_optima = np.reshape([optimum.beta[columns] for optimum in fitted.solution.other_optima], (-1, 2))

    # The axis limits include the solution, and any other optimum that is not much farther from the centre.
    distances = np.linalg.norm(_to_reduced_coordinates(contour_data, np.vstack([best, other_optima])), axis=1)
    visible_distances = distances[distances <= 2 * distances[0] + MIN_RADIUS]
    radius = MARGIN_FACTOR * max(MIN_RADIUS, visible_distances.max())
    half_widths = radius * np.linalg.norm(entries.matrix, axis=1)
    xlim, ylim = np.column_stack([entries.offset - half_widths, entries.offset + half_widths])
    xlabel, ylabel = (
        style.escape_text(fitted.model.parameters.format_entry_name(column)) for column in columns
    )
    ax.set(xlim=xlim, ylim=ylim, xlabel=xlabel, ylabel=ylabel)

    _draw_boxes(contour_data, ax)
    _draw_contours(contour_data, ax, radius=radius, loglik=fitted.loglik)
    _draw_null(contour_data, ax)
    ax.plot(*entries.offset, "+", color="black", label="maximum without the equation")
    ax.plot(*best, "o", color="black", label="best point of the null")
    if len(other_optima):
        ax.plot(*other_optima.T, "o", color="black", markerfacecolor="white", label="worse local optimum")
    style.draw_legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _to_reduced_coordinates(contour_data: ContourData, points: np.ndarray) -> np.ndarray:
    """Return the coordinates w of each row of `points`, which are in the two entries of beta."""
    entries = contour_data.null.entries
    return np.linalg.solve(entries.matrix, (points - entries.offset).T).T


def _draw_boxes(contour_data: ContourData, ax: Axes) -> None:
    from matplotlib.collections import PolyCollection

    boxes = contour_data.pruned
    corners = contour_data.null.entries.evaluate(
        boxes.centres[:, None] + UNIT_CORNERS * boxes.half_widths[:, None]
    )
    is_infeasible = boxes.bounds == -np.inf
    for mask, colour, name in [
        (is_infeasible, "white", "box that misses the null"),
        (~is_infeasible, "#FCEBC8", "box with no better null point"),
    ]:
        collection = PolyCollection(corners[mask], facecolor=colour, edgecolor="#C8C8C8", lw=0.4, label=name)
        ax.add_collection(collection, autolim=False)


def _draw_contours(contour_data: ContourData, ax: Axes, *, radius: float, loglik: float) -> None:
    """Draw the profile likelihood within `radius` of the centre, and highlight its contour at `loglik`."""
    grid_values = np.linspace(-radius, radius, PLOT_GRID_SIZE)
    grid = np.stack(np.meshgrid(grid_values, grid_values, indexing="ij"), axis=-1)
    x, y = np.moveaxis(contour_data.null.entries.evaluate(grid), -1, 0)
    profile = _interpolate_profile(contour_data, grid_values)

    max_loglik = contour_data.profile.cuts[0].state.value
    distances = radius / MARGIN_FACTOR * np.array([1, 0.75, 0.5, 0.25])
    levels = max_loglik - distances**2 / 2
    ax.contour(x, y, profile, levels=levels, colors=style.GREY, linewidths=0.6, linestyles="solid")
    ax.plot([], [], color=style.GREY, linewidth=0.6, label="contours of the DEL")
    ax.contour(x, y, profile, levels=[loglik], colors=style.get_colour(0), linewidths=1.3, linestyles="solid")
    ax.plot([], [], color=style.get_colour(0), linewidth=1.3, label=f"contour at DEL = {loglik:.5g}")


def _interpolate_profile(contour_data: ContourData, grid_values: np.ndarray) -> np.ndarray:
    """Return the profile likelihood on the square grid in w that has these values along each side."""
    from scipy.interpolate import RectBivariateSpline

    coarse = np.linspace(grid_values[0], grid_values[-1], FIT_GRID_SIZE)
    values = np.empty((FIT_GRID_SIZE, FIT_GRID_SIZE))
    for i, j in np.ndindex(values.shape):
        for candidate in contour_data.profile.iter_fits(np.array([coarse[i], coarse[j]])):
            if candidate.certificate.decrement < FIT_TOLERANCE:
                break
        values[i, j] = candidate.state.value
    return RectBivariateSpline(coarse, coarse, values)(grid_values, grid_values)


def _draw_null(contour_data: ContourData, ax: Axes) -> None:
    """Draw where each equation is zero, and the inequalities hold.

    The equations are those of the Taylor model, whose denominators are cleared, so no pole is drawn as a
    zero.
    """
    x, y = np.meshgrid(*(np.linspace(*limits, PLOT_GRID_SIZE) for limits in (ax.get_xlim(), ax.get_ylim())))
    points = _to_reduced_coordinates(contour_data, np.column_stack([x.ravel(), y.ravel()]))
    with np.errstate(all="ignore"):
        expansion = contour_data.equations.expand(points, np.zeros_like(points))
    is_feasible = expansion.smooth & (contour_data.null.slacks.evaluate(points) >= 0).all(axis=1)
    for values in np.where(is_feasible, expansion.value.T, np.nan):
        ax.contour(x, y, values.reshape(x.shape), levels=[0], colors=style.get_colour(1), linewidths=1.8)
    ax.plot([], [], color=style.get_colour(1), linewidth=1.8, label="the null")
