"""A set of quantiles, estimated together, with their covariance and their intervals.

cov(xi_a, xi_b) = cov(F_r(xi_a), F_s(xi_b)) / (f_r(xi_a) f_s(xi_b))
"""

from dataclasses import dataclass

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations import confidence_limits, covariance, validation
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.summary import FitLike, get_fit_record
from drmcvx.inference.likelihood_function import LikelihoodFunction
from drmcvx.inference.quantile_bounds import compute_woodruff_bounds
from drmcvx.inference.quantile_diagnostics import (
    QuantileEstimates,
    check_wald_assumptions,
    explain_missing_errors,
)
from drmcvx.inference.quantile_table import INTERVALS, Quantiles
from drmcvx.language.quantities import make_quantity
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note, emit_warnings
from drmcvx.utils.progress import show_progress
from drmcvx.utils.validation import check_choice, check_flag

MIN_KERNEL_MASS = 1e-3
"""A kernel sum below this fraction of one observation's mass is treated as zero density."""

MAX_DECIMAL_EXPONENT = 152
"""A float can hold the square of a number with up to this many digits before or after the point."""


@dataclass(frozen=True, kw_only=True)
class QuantileOptions:
    """The options of `Fit.quantiles`, which describes them."""

    confidence: float = 0.95
    side: str = "both"
    interval: str | None = None
    interpolate: bool = False
    bandwidth: object = None
    cdf_shift: object = 0.0
    formula: str = "split"


def estimate_quantiles[F: FitLike](
    fit: F, populations: Populations, p: object, options: QuantileOptions
) -> Quantiles[F]:
    """Return the table of the quantiles `p`. See `Fit.quantiles`."""
    samples = populations.samples
    populations.require_scalar("quantiles")
    critical = confidence_limits.compute_critical_value(
        options.confidence, options.side, populations.fit.residual_df
    )
    check_choice("formula", options.formula, ("split", "drmdel"))
    check_flag("interpolate", options.interpolate)
    if options.formula == "drmdel" and samples.has_survey_design:
        raise DRMError(
            "drmdel's formula is for independent, unweighted data.",
            remedy="Use " + format_option("formula", "split") + ".",
        )
    requested = validation.parse_quantile_request(p, samples.labels)
    shifts = validation.broadcast_to_populations(options.cdf_shift, samples.labels, "cdf_shift", 0.0)
    levels = np.empty(len(requested.p))
    for k in np.unique(requested.owners):
        own = requested.owners == k
        levels[own] = validation.shift_levels(requested.p[own], shifts[k])
    interval = _select_interval(populations.fit, options, is_shifted=bool((levels != requested.p).any()))

    estimates, cov = _estimate(populations, requested, levels, options)
    notes = explain_missing_errors(populations, estimates)
    if interval == "likelihood":
        low, high, interval_notes = _find_likelihood_ends(
            get_fit_record(fit), populations, estimates, options
        )
        notes += interval_notes
    elif interval == "woodruff":
        # The step quantile is the larger, so with ties an interpolated upper end would cover too seldom.
        low = _find_woodruff_ends(populations, estimates, -critical, interpolate=options.interpolate)
        high = _find_woodruff_ends(populations, estimates, critical, interpolate=False)
    else:
        margin = critical * np.sqrt(np.diag(cov))
        low = estimates.values - margin
        high = estimates.values + margin
        notes += check_wald_assumptions(populations, estimates)
    emit_warnings(notes)
    if options.side == "upper":
        low[:] = -np.inf
    if options.side == "lower":
        high[:] = np.inf
    low[np.isnan(estimates.values)] = np.nan
    high[np.isnan(estimates.values)] = np.nan

    return Quantiles(
        population=tuple(samples.labels[k] for k in requested.owners),
        p=requested.p,
        estimate=estimates.values,
        cov=cov,
        low=low,
        high=high,
        bandwidth=estimates.bandwidths,
        cdf_shift=np.array([shifts[k] for k in requested.owners], dtype=float),
        confidence=float(options.confidence),
        side=options.side,
        interval=interval,
        interpolate=bool(options.interpolate),
        formula=options.formula,
        fit=fit,
        _notes=tuple(dict.fromkeys(notes)),
        _populations=populations,
        _density=estimates.density,
        _is_default_interval=options.interval is None,
    )


def _select_interval(fit: FitRecord, options: QuantileOptions, *, is_shifted: bool) -> str:
    """Return the requested kind of interval, or the default if there is no request."""
    if options.interval is None:
        return "likelihood" if fit.hypothesis.is_free and not is_shifted else "woodruff"
    check_choice("interval", options.interval, tuple(INTERVALS))
    if options.interval == "likelihood" and is_shifted:
        raise DRMError(
            "A likelihood interval cannot use " + format_option("cdf_shift") + ".",
            remedy="Leave it out, or use " + format_option("interval", "woodruff") + ".",
        )
    if options.interval == "likelihood" and not fit.hypothesis.is_free:
        raise DRMError(
            "Likelihood intervals are for the free fit.",
            remedy="Under a hypothesis, use " + format_option("interval", "woodruff") + ".",
        )
    return options.interval


def _estimate(
    populations: Populations,
    requested: validation.QuantileRequest,
    levels: np.ndarray,
    options: QuantileOptions,
) -> tuple[QuantileEstimates, np.ndarray]:
    """Return the quantiles at these `levels` of their CDFs, and their covariance."""
    samples = populations.samples
    given = validation.broadcast_to_populations(options.bandwidth, samples.labels, "bandwidth", None)
    values = np.empty(len(levels))
    bandwidths = np.empty(len(levels))
    density = np.full(len(levels), np.nan)
    for k in map(int, np.unique(requested.owners)):
        own = requested.owners == k
        values[own] = populations.compute_quantiles(k, levels[own], options.interpolate)
        bandwidth = populations.resolve_bandwidth(k, given[k])
        bandwidths[own] = bandwidth
        if bandwidth > 0:
            density[own] = populations.compute_density(
                populations.get_distribution(k), values[own], bandwidth
            )

    if populations.fit.nonnormality_reason:
        cdf_cov = np.full((len(levels), len(levels)), np.nan)
    elif options.formula == "split":
        cdf_cov = covariance.compute_level_covariance(populations, requested.owners, levels)
    else:
        cdf_cov = covariance.compute_unsplit_covariance(populations, requested.owners, requested.p, values)
    no_variance = np.diag(cdf_cov) <= 0
    cdf_cov[no_variance, :] = np.nan
    cdf_cov[:, no_variance] = np.nan
    cdf_se = np.sqrt(np.diag(cdf_cov))

    values = populations.mask_censored(values)
    is_measured = ~np.isnan(values) & samples.censoring.is_observed(values)
    # An interpolated quantile can fall in a gap of the data, which no kernel reaches.
    is_reached = density * bandwidths > MIN_KERNEL_MASS * cdf_se**2
    density[~(is_measured & is_reached)] = np.nan
    if (np.abs(np.log10(cdf_se) - np.log10(density)) > MAX_DECIMAL_EXPONENT).any():
        raise DRMError(
            "A quantile's variance is too large or too small for a float.",
            remedy="Rescale the data, or use a less extreme "
            + format_option("p")
            + " or "
            + format_option("bandwidth")
            + ".",
        )
    estimates = QuantileEstimates(requested.owners, requested.p, levels, values, cdf_se, density, bandwidths)
    return estimates, cdf_cov / density[:, None] / density


def _find_likelihood_ends(
    fit: FitRecord, populations: Populations, estimates: QuantileEstimates, options: QuantileOptions
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """Return the lower ends, the upper ends and their notes. A quantile without an estimate gets NaN."""
    ends = np.full((len(estimates.p), 2), np.nan)
    notes = []
    for i in show_progress(np.flatnonzero(~np.isnan(estimates.values)), "intervals"):
        symbol = make_quantity(
            populations.samples.labels, "quantile", [int(estimates.population_indices[i])], estimates.p[i]
        )
        function = LikelihoodFunction(symbol)
        ends[i], interval_notes = function.find_interval(fit, populations, options.confidence, options.side)
        notes += interval_notes
    return ends[:, 0], ends[:, 1], notes


def _find_woodruff_ends(
    populations: Populations, estimates: QuantileEstimates, score: float, *, interpolate: bool
) -> np.ndarray:
    """Return the quantiles at levels `score` standard errors higher, or NaN without a standard error."""
    ends = np.full(len(estimates.p), np.nan)
    for i in np.flatnonzero(~np.isnan(estimates.cdf_se)):
        k, level, cdf_se = int(estimates.population_indices[i]), estimates.levels[i], estimates.cdf_se[i]
        (ends[i],) = compute_woodruff_bounds(populations, k, level, cdf_se, [score], interpolate=interpolate)
    return ends
