"""The fitted densities, over the histograms of the samples."""

from typing import TYPE_CHECKING, Any

import numpy as np

from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution
from drmcvx.fit import populations_of
from drmcvx.plots import fit_helpers, style
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from drmcvx.estimation.populations.distributions import Populations
    from drmcvx.fit import Fit

GRID_SIZE = 200
MAX_BINS = 80

MIN_RELATIVE_SPACING = 1e-6
"""Data are treated as rounded if all distinct values are more than this fraction of a bin apart."""

TAIL_PROBABILITY = 1e-4
"""A curve covers its sample, and the fitted population except for this probability in each tail."""

EXTREME_VALUE_COUNT = 20
"""The kernels of this many extreme values in each tail are always drawn in full."""

KERNEL_OFFSETS = np.arange(-12, 13)
"""Offsets in half bandwidths, out to six bandwidths, where the kernel is negligible."""


def densities(
    fit: "Fit",
    labels: object = None,
    *,
    bins: Any = None,
    bandwidth: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw histograms, with the model's kernel density (solid) and each sample's own (dashed).

    Parameters
    ----------
    fit : Fit
        The fit whose populations are drawn.
    labels : label or list of labels, optional
        The default is every population.
    bins : int, sequence or str, optional
        As for `numpy.histogram`.
    bandwidth : float, optional
        The default is that of `Fit.pdf`. Both curves use it, so that they differ by their weights alone.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> densities(DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit(), "b").get_ylabel()
    'density'
    """
    indices = fit_helpers.get_population_indices(fit, labels, "a plot of densities")
    populations = populations_of(fit)
    # The arguments are checked first, so that an error leaves no empty figure behind.
    bandwidths = {k: populations.resolve_bandwidth(k, bandwidth) for k in indices}
    edges = {k: _compute_bin_edges(_get_uncensored_values(populations, k), bins) for k in indices}

    ax = style.get_axes(ax)
    for k in indices:
        _draw_population(ax, populations, k, edges[k], bandwidths[k])
    if populations.samples.censoring:
        style.add_legend_entry(ax, "zeros and censored values not drawn", linestyle="none")
    if not populations.are_sample_distributions:
        style.add_legend_entry(ax, "sample alone", **style.EMPIRICAL_LINE)
    ax.set(xlabel=fit_helpers.format_axis_label(fit), ylabel="density")
    ax.margins(y=0.15)
    ax.set_ylim(bottom=0, auto=None)
    style.draw_legend(ax)
    return ax


def _get_uncensored_values(populations: Populations, k: int) -> np.ndarray:
    """Return the values of sample k that are neither censored nor zero. If none are, return all."""
    sample = populations.samples[populations.samples.labels[k]]
    is_uncensored = populations.samples.censoring.is_observed(sample)
    return sample[is_uncensored] if is_uncensored.any() else sample


def _draw_population(ax: Axes, populations: Populations, k: int, edges: np.ndarray, bandwidth: float) -> None:
    colour = style.get_colour(k)
    name = style.escape_text(populations.samples.labels[k])
    empirical = DiscreteDistribution.from_sample(populations.samples, k)

    # Probabilities are relative to the whole sample, so bins that omit part of it match the curves.
    uncensored_probabilities = np.where(
        populations.samples.censoring.is_observed(empirical.values), empirical.masses, 0.0
    )
    bin_probabilities, _ = np.histogram(empirical.values, edges, weights=uncensored_probabilities)
    histogram = ax.stairs(bin_probabilities / np.diff(edges), edges, fill=True, color=colour, alpha=0.18)
    if bandwidth == 0:  # A point mass has no density curve, so the histogram takes the label.
        histogram.set_label(name)
        return

    fitted_steps = populations.get_distribution(k)
    fitted_uncensored, _ = populations.condition_on_observed(fitted_steps)
    empirical_uncensored, _ = populations.condition_on_observed(empirical)
    x = _make_density_grid(fitted_uncensored, empirical_uncensored, bandwidth)
    ax.plot(
        x,
        populations.compute_density(fitted_steps, x, bandwidth),
        color=colour,
        label=name,
        **style.FITTED_LINE,
    )
    if not populations.are_sample_distributions:
        ax.plot(x, populations.compute_density(empirical, x, bandwidth), color=colour, **style.EMPIRICAL_LINE)


def _compute_bin_edges(sample: np.ndarray, bins: Any) -> np.ndarray:
    """Validate `bins` and return the bin edges."""
    if bins is None:
        return compute_default_edges(sample)
    try:
        edges = np.histogram_bin_edges(sample, bins)
    except (TypeError, ValueError) as error:
        raise DRMError(f"bins must be a count, increasing edges or a NumPy rule name ({error}).") from None
    if len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise DRMError("bins must have at least two edges, all finite and strictly increasing.")
    return edges


def compute_default_edges(sample: np.ndarray) -> np.ndarray:
    """Return bins of Freedman and Diaconis's width, but at least as many as Sturges's rule gives."""
    values = np.unique(sample)
    if len(values) == 1:
        # Adding 0.5 to a very large value has no effect in floating point.
        half_width = max(0.5, 1e-9 * abs(values[0]))
        return values + np.array([-half_width, half_width])
    span = values[-1] - values[0]
    lower_quartile, upper_quartile = np.quantile(sample, [0.25, 0.75])
    spread = upper_quartile - lower_quartile if upper_quartile > lower_quartile else span
    sturges_width = span / (1 + np.log2(len(sample)))
    bin_width = np.clip(2 * spread / len(sample) ** (1 / 3), span / MAX_BINS, sturges_width)

    # Rounded data cause aliasing, unless each bin contains the same number of possible values.
    resolution = np.diff(values).min()
    if resolution > MIN_RELATIVE_SPACING * bin_width:
        bin_width = resolution * max(1.0, np.round(bin_width / resolution))
    start = values[0] - min(resolution, bin_width) / 2
    return start + bin_width * np.arange((values[-1] - start) // bin_width + 2)


def _make_density_grid(
    fitted_steps: DiscreteDistribution, empirical: DiscreteDistribution, bandwidth: float
) -> np.ndarray:
    """Return a uniform grid over a population, refined near the data if outliers make it too coarse."""
    low = min(empirical.values[0], fitted_steps.quantile(np.array(TAIL_PROBABILITY)))
    high = max(empirical.values[-1], fitted_steps.quantile(np.array(1 - TAIL_PROBABILITY)))
    x = np.linspace(low - 3 * bandwidth, high + 3 * bandwidth, GRID_SIZE)
    if x[1] - x[0] < bandwidth / 2:
        return x
    levels = np.linspace(0, 1, GRID_SIZE)
    extremes = [empirical.values[:EXTREME_VALUE_COUNT], empirical.values[-EXTREME_VALUE_COUNT:]]
    centres = np.concatenate([empirical.quantile(levels), fitted_steps.quantile(levels), *extremes])
    centres = centres[(centres >= low) & (centres <= high)]
    half_steps = np.round(2 * (centres - low) / bandwidth)[:, None] + KERNEL_OFFSETS
    return np.union1d(x, low + np.unique(half_steps) * bandwidth / 2)
