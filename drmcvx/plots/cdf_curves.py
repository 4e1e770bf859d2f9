"""The fitted distribution functions, against the empirical ones."""

from typing import TYPE_CHECKING

import numpy as np

from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution
from drmcvx.fit import populations_of
from drmcvx.plots import fit_helpers, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from drmcvx.fit import Fit

MAX_STEPS = 400
"""Steps below 1 / MAX_STEPS are invisible, and drawing all of them would make a very large file."""


def cdfs(
    fit: "Fit", labels: object = None, *, confidence: float | None = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the fitted CDFs (solid) with pointwise bands, against the empirical CDFs (dashed).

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
    >>> cdfs(DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit()).get_ylabel()
    'cumulative probability'
    """
    indices = fit_helpers.get_population_indices(fit, labels, "a plot of CDFs")
    populations = populations_of(fit)
    critical_value = fit_helpers.compute_band_critical_value(populations.fit, confidence)
    differs_from_samples = not populations.are_sample_distributions

    ax = style.get_axes(ax)
    for k in indices:
        label = fit.labels[k]
        colour = style.get_colour(k)
        empirical = DiscreteDistribution.from_sample(populations.samples, k)
        x = _select_visible_steps(populations.get_distribution(k), empirical)
        fitted_cdf = fit.cdf(label, x)
        if critical_value is not None:
            margin = critical_value * fit.cdf_se(label, x)
            low = np.clip(fitted_cdf - margin, 0, 1)
            high = np.clip(fitted_cdf + margin, 0, 1)
            ax.fill_between(x, low, high, step="post", color=colour, alpha=0.18, linewidth=0)
        ax.step(
            x, fitted_cdf, where="post", color=colour, label=style.escape_text(label), **style.FITTED_LINE
        )
        if differs_from_samples:
            # NaN in a censored range.
            empirical_cdf = np.where(np.isnan(fitted_cdf), np.nan, empirical.cdf(x))
            ax.step(x, empirical_cdf, where="post", color=colour, **style.EMPIRICAL_LINE)
    if differs_from_samples:
        style.add_legend_entry(ax, "sample alone", **style.EMPIRICAL_LINE)
    fit_helpers.add_band_legend_entry(ax, populations.fit, confidence)
    ax.set(xlabel=fit_helpers.format_axis_label(fit), ylabel="cumulative probability", ylim=(-0.02, 1.02))
    style.draw_legend(ax)
    return ax


def _select_visible_steps(fitted_steps: DiscreteDistribution, empirical: DiscreteDistribution) -> np.ndarray:
    """Return the values at which either curve has risen visibly, after one point at which both are 0."""
    x = fitted_steps.values
    if len(x) > MAX_STEPS:
        levels = np.linspace(0, 1, MAX_STEPS)
        x = np.unique([x[0], *fitted_steps.quantile(levels), *empirical.quantile(levels), x[-1]])
    return np.append(np.nextafter(x[0], -np.inf), x)
