"""The default p-value of an empirical likelihood ratio R, which holds its level in small samples.

R is chi-square in the limit. In a small sample it is too large: the null may lie near or beyond the edge of
the data, where R is infinite. Its quadratic approximation has no such fault, but ignores skewness. So the
p-value comes from the smaller of the two.

    the hypothesis names              calibrated statistic                   null distribution
    one quantile or CDF value         the exact binomial tail, as a z^2      chi-square
    several of those                  min(R, Pearson's X^2)                  chi-square
    a mean                            min(R / design effect, Wald's W)       Welch's F

For equal means W is Welch's statistic, so the test rejects only if Welch's test does. With clusters or
weights the first two rows use each sample's effective size, and F too. Inequalities make the distribution a
mixture, as for any other hypothesis.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from drmcvx.estimation.empirical_fitting import get_sorted_samples
from drmcvx.inference.empirical.covariance import MIN_RELATIVE_ERROR, QuantityCovariance
from drmcvx.inference.null_distribution import (
    NullDistribution,
    check_larger_alternative,
    make_mixture_distribution,
)
from drmcvx.inference.rao_scott import check_cluster_count
from drmcvx.inference.welch import WelchCorrection, make_welch_correction
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.empirical_program import SortedSample
from drmcvx.likelihood.model import Model
from drmcvx.solving.empirical.maximum import EmpiricalMaximum, maximize_empirical_likelihood
from drmcvx.solving.empirical.quantiles import Cells, compute_deviance, minimize_divergence, search_ranges
from drmcvx.solving.empirical.translation import SortedSamples
from drmcvx.solving.options import Options
from drmcvx.utils.distributions.t_and_f import compute_f_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import eigh, find_row_span, project_out
from drmcvx.utils.type_aliases import Seed

MIN_FULL_SIZE = 8
"""In a contrast, a smaller sample counts as about one observation less. Its counts are too coarse for the
chi-square: four values on one side of their median have X^2 = 4, and a probability of 1/8."""

MAX_SIGN_COUNT = 50
"""The sign test counts at most this many observations, whose p-value is already below 1e-14."""


def compute_log_binomial_tail(count: float, size: float, p: float) -> float:
    """Return log P(X >= `count`) for X binomial. The `count` and the `size` need not be integers."""
    if count <= 0:
        return 0.0
    if p <= 0:
        return -math.inf
    remaining = size - count + 1
    return compute_f_logsf(count * (1 - p) / (remaining * p), 2 * remaining, 2 * count)


def compute_exact_statistic(cells: Cells) -> float:
    """Return the z^2 whose normal tail is the binomial tail of these cells, or 0 if that is over 1/2."""
    size = sum(observed for observed, _ in cells)
    observed, expected = max(cells, key=lambda cell: cell[0] - cell[1])
    log_tail = compute_log_binomial_tail(observed, size, expected / size)
    return float(min(special.ndtri_exp(log_tail), 0.0) ** 2)


def compute_capped_deviance(cells: Cells) -> float:
    """Return the smaller of the likelihood ratio statistic and Pearson's X^2."""
    pearson = sum((observed - expected) ** 2 / expected for observed, expected in cells if expected > 0)
    return min(compute_deviance(cells), pearson)


class Calibration:
    """The calibrated statistic of `null` within `alternative`, and its null distribution.

    Nothing here depends on the right-hand sides of the statements, so one object serves a whole interval.
    """

    def __init__(
        self, model: Model, null: MomentConstraints, alternative: MomentConstraints | None = None
    ) -> None:
        self.model = model
        self.quantities = list(
            dict.fromkeys(
                [*null.referenced_quantities, *(alternative.referenced_quantities if alternative else ())]
            )
        )
        self.sorted_samples = get_sorted_samples(model, null)
        self.covariance = QuantityCovariance(model, self.sorted_samples, self.quantities)
        self.has_mean = bool(self.covariance.is_mean.any())
        self.is_exact = len(self.quantities) == 1 and not self.has_mean
        self.divergence = compute_exact_statistic if self.is_exact else compute_capped_deviance
        self._null = null
        self._alternative = alternative

    @cached_property
    def effective_samples(self) -> dict[int, SortedSample]:
        """The samples, each with its effective size for CDF values and quantiles."""
        sizes = dict(self.covariance.effective_sizes)
        for k, sample in self.sorted_samples.items():
            if sample.size < MIN_FULL_SIZE and not self.is_exact:
                sizes[k] *= sample.size / (sample.size + 1)
        return {k: sample._replace(size=sizes[k]) for k, sample in self.sorted_samples.items()}

    def compute_statistic(
        self, null: MomentConstraints, options: Options, ratio: float | None = None
    ) -> float:
        """Return the calibrated statistic of `null`. `ratio` is its R, if that is known."""
        alternative = self._alternative
        if not self.has_mean:
            assumed = 0.0 if alternative is None else self._minimize_divergence(alternative, options)
            return max(self._minimize_divergence(null, options) - assumed, 0.0) / self.correlation_effect
        wald = self._compute_wald_statistic(null)
        if ratio is None:
            ratio = self._maximize(self.sorted_samples, null, options).statistic
        if alternative is not None:
            wald -= self._compute_wald_statistic(alternative)
        if ratio == math.inf and wald > 0:
            return max(wald, self.sign_statistic)
        return max(min(ratio / self.design_effects.mean(), wald), 0.0)

    @cached_property
    def sign_statistic(self) -> float:
        """The least statistic for one mean that lies beyond every observation, and 0 for any other null.

        An outlier on the other side inflates Wald's variance. The sign test is not affected: its p-value,
        for G independent observations or clusters on one side, is 2^(1 - G).
        """
        if len(self.quantities) > 1:
            return 0.0
        (unit_count,) = self.covariance.unit_counts.values()
        return float(special.stdtrit(self.denominator_df, 2.0 ** -min(unit_count, MAX_SIGN_COUNT)) ** 2)

    def _maximize(
        self, samples: SortedSamples, statement: MomentConstraints, options: Options
    ) -> EmpiricalMaximum:
        limits = self.model.samples.censoring.limits
        return maximize_empirical_likelihood(samples, statement, limits, options, is_search=True)

    def _minimize_divergence(self, statement: MomentConstraints, options: Options) -> float:
        """Return the least `divergence` under `statement`, which names no mean."""
        samples = self.effective_samples
        if all(each.kind == "quantile" for each in statement.referenced_quantities):
            limits = self.model.samples.censoring.limits
            ranges, other_bound = search_ranges(
                samples, statement, limits, lambda box: -minimize_divergence(samples, box, self.divergence)
            )
            best = math.inf if ranges is None else minimize_divergence(samples, ranges, self.divergence)
            return min(best, -other_bound)

        maximum = self._maximize(samples, statement, options)
        if maximum.translation is None:
            return math.inf
        cells: Cells = []
        for k, fitted in maximum.get_probabilities().items():
            observed = maximum.translation.supports[k].probabilities
            cells += zip(samples[k].size * observed, samples[k].size * fitted, strict=True)
        return float(self.divergence(cells))

    def _compute_wald_statistic(self, statement: MomentConstraints) -> float:
        """Return the squared distance from the estimates to the set of `statement`, in standard errors."""
        equalities = statement.equalities
        rows = statement.rows + ConstraintRows(-equalities.matrix, -equalities.rhs, equalities.names)
        matrix = self._select_columns(statement, rows)
        return _find_least_squared_distance(
            matrix @ self._root, rows.rhs - matrix @ self.covariance.estimates
        )

    def _select_columns(self, statement: MomentConstraints, rows: ConstraintRows) -> np.ndarray:
        """Return the coefficients of `quantities` in some `rows` of `statement`."""
        matrix = np.zeros((len(rows), len(self.quantities)))
        for each in statement.referenced_quantities:
            column = statement.size + statement.quantities.index(each)
            matrix[:, self.quantities.index(each)] = rows.matrix[:, column]
        return matrix

    @cached_property
    def _root(self) -> np.ndarray:
        """L, such that the estimates have the covariance L L'."""
        covariance = self.covariance.matrix
        errors = np.sqrt(np.diag(covariance))
        if not errors.any() and self.has_mean:
            raise DRMError(
                "Each sample in the hypothesis has a single distinct value, so a mean has no variance.",
                remedy="Ask about a CDF value or a quantile.",
            )
        errors[errors == 0] = MIN_RELATIVE_ERROR * errors.max() or 1.0
        correlation = covariance / np.outer(errors, errors)
        np.fill_diagonal(correlation, 1.0)
        values, vectors = eigh(correlation)
        return np.asarray(errors[:, None] * vectors * np.sqrt(np.maximum(values, MIN_RELATIVE_ERROR**2)))

    def _whiten(self, statement: MomentConstraints, rows: ConstraintRows) -> np.ndarray:
        """Return `rows` as unit vectors, whose inner products are the correlations of their estimates."""
        whitened = self._select_columns(statement, rows) @ self._root
        return np.asarray(whitened / np.linalg.norm(whitened, axis=1, keepdims=True))

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """Combinations of the quantities that span what is tested. Their covariance is the identity."""
        rows = self._whiten(self._null, self._null.rows)
        if self._alternative is not None:
            rows = project_out(rows, self._whiten(self._alternative, self._alternative.equalities))
        return np.linalg.solve(self._root.T, find_row_span(rows).T).T

    @cached_property
    def _sample_parts(self) -> dict[int, np.ndarray]:
        """Each sample's part of the covariance of the contrasts."""
        covariance = self._root @ self._root.T
        parts = {}
        for k in self.sorted_samples:
            own = np.flatnonzero(self.covariance.owners == k)
            parts[k] = self._contrasts[:, own] @ covariance[np.ix_(own, own)] @ self._contrasts[:, own].T
        return parts

    @cached_property
    def correlation_effect(self) -> float:
        """The mean variance of the contrasts, over what it would be if no cluster reached two samples."""
        if not self.model.samples.spanning:
            return 1.0
        return float(np.mean(1 / np.linalg.eigvalsh(sum(self._sample_parts.values()))))

    @cached_property
    def design_effects(self) -> np.ndarray:
        """The eigenvalues of the contrasts' covariance against the one that R assumes, largest first."""
        assumed = self._contrasts @ self.covariance.model_matrix @ self._contrasts.T
        return np.asarray(1 / np.maximum(np.linalg.eigvalsh(assumed), MIN_RELATIVE_ERROR))

    def make_null_distribution(self, *, is_asymptotic: bool = False, rng: Seed = None) -> NullDistribution:
        """Return the distribution of the calibrated statistic or, if `is_asymptotic`, the limit of R."""
        null = self._null
        alternative = self._alternative
        df = len(null.equalities) - (0 if alternative is None else len(alternative.equalities))
        if alternative is not None:
            check_larger_alternative(df)
        bounded = alternative or null
        edges = np.empty((0, 0))
        if len(bounded.inequalities):
            equalities = self._whiten(bounded, bounded.equalities)
            edges = project_out(self._whiten(bounded, bounded.inequalities), equalities)
        distribution = make_mixture_distribution(df, edges, in_null=alternative is None, rng=rng)
        return distribution if is_asymptotic else replace(distribution, correction=self.correction)

    @cached_property
    def correction(self) -> WelchCorrection | None:
        """Welch's F. It is None for indicators of independent data, whose variance the null fixes."""
        check_cluster_count(self.model.samples)
        if not (self.has_mean or self.model.samples.has_survey_design):
            return None
        dfs = np.array([self.covariance.unit_counts[k] - 1 for k in self._sample_parts])
        return make_welch_correction(
            np.array(list(self._sample_parts.values())), dfs, self._count_design_df()
        )

    @property
    def denominator_df(self) -> float:
        """The degrees of freedom on which the variances are known."""
        return math.inf if self.correction is None else self.correction.denominator_df

    def _count_design_df(self) -> float:
        """Return the number of clusters that reach the named samples, less the number of their strata."""
        samples = self.model.samples
        if samples.cluster is None:
            return math.inf if samples.strata is None else samples.design_df
        rows = np.repeat(np.isin(np.arange(len(samples)), list(self.sorted_samples)), np.diff(samples.bounds))
        clusters = np.unique(samples.cluster[rows])
        return max(len(clusters) - len(np.unique(samples.stratum_of_unit[clusters])), 1)


def _find_least_squared_distance(matrix: np.ndarray, rhs: Sequence[float] | np.ndarray) -> float:
    """Return min |u|^2 subject to ``matrix @ u >= rhs``, by Lawson and Hanson's reduction to NNLS."""
    lengths = np.linalg.norm(matrix, axis=1)
    distances = rhs / lengths
    scale = float(distances.max())
    if scale <= 0:
        return 0.0
    stacked = np.vstack([matrix.T / lengths, distances / scale])
    target = np.eye(1, len(stacked), len(stacked) - 1)[0]
    from scipy.optimize import nnls  # Slow to load, and simulation workers import this module.

    residual = stacked @ nnls(stacked, target)[0] - target
    if residual[-1] >= 0:
        return math.inf
    return float(np.sum((scale * residual[:-1] / residual[-1]) ** 2))
