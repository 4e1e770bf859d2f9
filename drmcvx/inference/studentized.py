"""The studentized interval, for a function f(v) that has no likelihood interval. It needs no refits.

Each argument v_j is mapped from a score u_j, in standard errors, on a scale where its estimate is closer to
normal: the log of a variance, the logit of a probability or a Gini index, and the level of a quantile
(Woodruff's method). The interval is the range of f over the ellipsoid u' C^-1 u <= t^2, where C is the
correlation matrix of the estimates. So it follows the curvature of f, as a profile likelihood does.

The radius t is a quantile of Student's distribution. If psi_g is the influence of cluster g on f, the
degrees of freedom are (sum psi_g^2)^2 / sum psi_g^4, the effective number of clusters behind the variance.
They are few if a few observations dominate, as in the variance of skewed data. A long tail can hide a
larger variance, but not a smaller one, so a variance moves down on the usual n - 1 degrees of freedom.

examples/estimate_coverage.py measures the coverage beside that of SciPy's BCa bootstrap.
"""

import math
from collections.abc import Callable

import numpy as np
import sympy
from scipy import optimize, special

from drmcvx.estimation.populations import confidence_limits
from drmcvx.estimation.populations.empirical import EmpiricalPopulations
from drmcvx.inference.delta_method import DeltaMethod
from drmcvx.inference.quantile_bounds import compute_woodruff_bounds
from drmcvx.inference.smooth_function import get_kind
from drmcvx.inference.youden_resampling import resample_youden
from drmcvx.language.numeric import compile_expression
from drmcvx.utils.distributions.t_and_f import compute_wald_logsf
from drmcvx.utils.linear_algebra import eigh

type ScoreMap = Callable[[np.ndarray], np.ndarray]
"""An increasing function from scores to the values of one argument."""

PERTURBATION_COUNT = 256
"""The ellipsoid is searched along rays: the direction of steepest ascent, and perturbations of it."""

STEP_COUNT = 8
"""The number of steps along each ray, which matters only where f is not monotone."""

BIAS_SCORE = 2.0
"""The score at which the lower end of a Youden index equals the bound from its bootstrap."""

MAX_RADIUS = 1e60
"""A value that is not reached within this many standard errors is outside the range of f.

On one degree of freedom, a radius r has a p-value near 1 / r, so this also bounds the smallest p-value.
"""


class StudentizedRegion:
    """The confidence ellipsoids around the estimate of `delta`, which must have a variance."""

    def __init__(self, delta: DeltaMethod) -> None:
        self.delta = delta
        errors = np.sqrt(np.diag(delta.cov))
        self._score_maps = [_make_score_map(delta, j, float(error)) for j, error in enumerate(errors)]
        self._denominators = _find_denominators(delta)

        inverse_errors = np.divide(1.0, errors, out=np.zeros_like(errors), where=errors > 0)
        variances, axes = eigh(delta.cov * inverse_errors[:, None] * inverse_errors)
        square_root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        slopes = self._compute_slopes()
        self._rays = square_root @ _make_directions(square_root @ slopes)
        self.df = _estimate_df(delta, slopes * inverse_errors)

    def find_interval(self, confidence: float, side: str) -> tuple[float, float]:
        """Return (low, high). With `side` "lower" or "upper", the other end is infinite."""
        radius = confidence_limits.compute_critical_value(confidence, side, self.df)
        low, high = self._find_range(abs(radius))
        if radius < 0:  # With a confidence under one half, a limit lies on the far side of the estimate.
            low, high = high, low
        return -math.inf if side == "upper" else low, math.inf if side == "lower" else high

    def compute_log_pvalue(self, null: float) -> float:
        """Return the two-sided log p-value: the error rate of the narrowest interval that holds `null`."""

        def is_covered(radius: float) -> bool:
            low, high = self._find_range(radius)
            return low <= null <= high

        if is_covered(0.0):
            return 0.0
        radius = 1.0
        while not is_covered(radius):
            radius *= 16
            if radius > MAX_RADIUS:
                return -math.inf
        radius = optimize.bisect(lambda r: 1.0 if is_covered(r) else -1.0, 0.0, radius, xtol=1e-9, rtol=1e-9)
        return compute_wald_logsf(radius**2, 1, self.df)

    def _map_scores(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array([function(row) for function, row in zip(self._score_maps, scores, strict=True)])

    def _compute_decrease_factor(self, radius: float, k: int) -> float:
        """Return the factor that converts `radius` to n - 1 degrees of freedom, if sample k has size n."""
        populations = self.delta.populations
        sample_df = min(populations.samples.count_effective_clusters(k) - 1, populations.fit.residual_df)
        log_error_rate = compute_wald_logsf(radius**2, 1, self.df)

        def compute_excess(log_factor: float) -> float:
            return compute_wald_logsf((radius * math.exp(log_factor)) ** 2, 1, sample_df) - log_error_rate

        if sample_df <= self.df or compute_excess(0.0) >= 0:
            return 1.0
        return math.exp(optimize.brentq(compute_excess, -2 * math.log(MAX_RADIUS), 0.0))

    def _find_range(self, radius: float) -> tuple[float, float]:
        """Return the least and the greatest value of f in the ellipsoid of this `radius`."""
        scores = self._rays[:, None] * np.linspace(0, radius, STEP_COUNT + 1)[:, None]
        for row, symbol in zip(scores, self.delta.function.symbols, strict=True):
            if get_kind(symbol) == "var":
                row[row < 0] *= self._compute_decrease_factor(radius, *symbol.populations)
        arguments = self._map_scores(scores)
        with np.errstate(all="ignore"):
            denominators = [function(arguments) for function in self._denominators]
        if any((values < 0).any() and (values > 0).any() for values in denominators):
            return -math.inf, math.inf  # The ellipsoid holds a pole, as in Fieller's interval for a ratio.

        # Where a ray leaves the domain of f, the range is unbounded on the side towards which f was moving.
        values = self.delta.function.evaluate(arguments)
        changes = (values[:-1] - self.delta.estimate)[np.isnan(values[1:])]
        low = -math.inf if (changes <= 0).any() else float(np.nanmin(values))
        high = math.inf if (changes >= 0).any() else float(np.nanmax(values))
        return low, high

    def _compute_slopes(self) -> np.ndarray:
        """Return the secant slopes of f in the scores, up to a factor. A quantile has no derivative."""
        function = self.delta.function
        scores = np.eye(len(self._score_maps))
        with np.errstate(invalid="ignore"):
            slopes = function.evaluate(self._map_scores(scores)) - function.evaluate(
                self._map_scores(-scores)
            )
        if np.isfinite(slopes).all() and slopes.any():
            return np.asarray(slopes / np.abs(slopes).max())
        return np.sign(function.numeric.jacobian(self.delta.values)[0])


def _make_score_map(delta: DeltaMethod, j: int, error: float) -> ScoreMap:
    """Return the map for argument `j`, whose standard error is `error`, in the CDF's units for a quantile."""
    populations = delta.populations
    symbol = delta.function.symbols[j]
    value = delta.values[j]
    match get_kind(symbol):
        case _ if error == 0:
            return lambda scores: np.full_like(scores, value)
        case "var":
            return lambda scores: value * np.exp(scores * error / value)
        case "cdf" | "auc" | "gini" if 0 < value < 1:
            logit_error = error / (value * (1 - value))
            return lambda scores: special.expit(special.logit(value) + scores * logit_error)
        case "quantile":
            (k,) = symbol.populations
            return lambda scores: compute_woodruff_bounds(populations, k, symbol.argument, error, scores)
        case "youden":  # The bias is upward, so the upper end is valid without a correction.
            max_errors = resample_youden(populations, *symbol.populations).max_errors
            bias = max(np.quantile(max_errors, special.ndtr(BIAS_SCORE)) - BIAS_SCORE * error, 0.0)
            return lambda scores: np.clip(value + scores * error - bias * (scores < 0), 0.0, 1.0)
        case "cutoff" if isinstance(populations, EmpiricalPopulations):
            cutoffs = resample_youden(populations, *symbol.populations).cutoffs
            return lambda scores: _get_percentiles(cutoffs, value, scores)
        case _:
            return lambda scores: value + scores * error


def _get_percentiles(draws: np.ndarray, estimate: float, scores: np.ndarray) -> np.ndarray:
    """Return the percentiles of the sorted `draws` at normal `scores`, each on its side of `estimate`."""
    percentiles = draws[np.rint(special.ndtr(scores) * (len(draws) - 1)).astype(int)]
    is_beyond_draws = special.ndtr(-np.abs(scores)) * len(draws) < 1
    percentiles = np.where(is_beyond_draws, np.copysign(np.inf, scores), percentiles)
    return np.where(scores * np.sign(percentiles - estimate) > 0, percentiles, estimate)


def _find_denominators(delta: DeltaMethod) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return the subexpressions of f that have a negative exponent, as functions of the arguments."""
    slots = {symbol: slot for slot, symbol in enumerate(delta.function.symbols)}
    powers = delta.function.formula.atoms(sympy.Pow)
    bases = [power.base for power in powers if power.exp.is_negative and power.base.free_symbols]
    return [compile_expression(base, slots) for base in bases]


def _make_directions(gradient: np.ndarray) -> np.ndarray:
    """Return unit vectors as columns: plus and minus `gradient`, with seeded perturbations of every size."""
    if len(gradient) == 1:
        return np.array([[-1.0, 1.0]])
    centre = gradient[:, None] / (np.linalg.norm(gradient) or 1.0)
    noise = np.random.default_rng(0).standard_normal((len(gradient), PERTURBATION_COUNT))
    noise *= np.geomspace(0.05, 5.0, PERTURBATION_COUNT) / math.sqrt(len(gradient))
    directions = np.hstack([centre, centre + noise, centre - noise])
    directions = directions[:, directions.any(axis=0)]
    directions /= np.linalg.norm(directions, axis=0)
    return np.hstack([directions, -directions])


def _estimate_df(delta: DeltaMethod, gradient: np.ndarray) -> float:
    """Return the degrees of freedom of the variance of ``gradient @ v``."""
    samples = delta.populations.samples
    if not samples.has_survey_design and {get_kind(symbol) for symbol in delta.function.symbols} == {
        "quantile"
    }:
        return math.inf  # The variance of the CDF at a quantile is binomial, and is not estimated.
    totals = np.concatenate([gradient @ psi for _, psi in delta.influence.values()])
    if samples.weights is not None:
        totals *= samples.weights
    counts = np.ones(len(totals)) if samples.counts is None else samples.counts
    if samples.cluster is not None:
        totals = np.bincount(samples.cluster, totals)
        counts = np.ones(len(totals))
    if samples.strata is not None:
        strata = samples.stratum_of_unit
        totals -= counts * (np.bincount(strata, totals) / samples.stratum_clusters)[strata]
    if not totals.any():
        return delta.populations.fit.residual_df
    squares = (totals / counts / np.abs(totals).max()) ** 2  # A row stands for `counts` equal observations.
    return min(float((counts @ squares) ** 2 / (counts @ squares**2)), delta.populations.fit.residual_df)
