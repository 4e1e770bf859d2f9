"""The asymptotic null distribution of a test statistic.

                     independent data             clusters or sampling weights
    equalities       chi-square                   F: Rao and Scott's for DELR, Hotelling's for the others
    inequalities     a mixture of chi-squares     the same mixture of Rao and Scott's F

The mixture is the chi-bar-square distribution. Each inequality that binds at the fit acts as an equality, and
the number that bind is random. A null with inequalities is calibrated where they all hold with equality,
which is the least favourable case.

For independent data and a hypothesis on means, each chi-square is by default replaced by an F (see `welch`).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from drmcvx.inference import rao_scott
from drmcvx.inference.empty_tail import compute_empty_tail_log_pvalue
from drmcvx.inference.nested import NestedFits
from drmcvx.inference.quantity_constraints import QuantityConstraints
from drmcvx.inference.welch import WelchCorrection, compute_welch_correction
from drmcvx.utils.distributions import chi_bar_square, chi_square
from drmcvx.utils.distributions.t_and_f import compute_wald_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import Seed
from drmcvx.utils.validation import make_generator


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """A null distribution from the table in the module docstring.

    Attributes
    ----------
    df : int
        The degrees of freedom or, for a mixture, the maximum over its components.
    weights : ndarray or None
        For a mixture, the probability of each number of degrees of freedom from 0 to `df`.
    simulated : bool
        Whether the `weights` come from simulation.
    effects : ndarray or None
        The design effects, for a robust distribution.
    residual_df : float
        The degrees of freedom of the estimated design effects.
    studentised : bool
        Whether the statistic already includes the inverse of the robust covariance, as Wald's does.
    correction : WelchCorrection or None
        For independent data, the F that replaces the chi-square.
    empty_tail_log_pvalue : float or None
        If the null needs probability beyond the data, its log p-value. The statistic is then infinite.
    """

    df: int
    weights: np.ndarray | None = None
    simulated: bool = False
    effects: np.ndarray | None = None
    residual_df: float = math.inf
    studentised: bool = False
    correction: WelchCorrection | None = None
    empty_tail_log_pvalue: float | None = None

    def compute_log_tail(self, statistic: float) -> float:
        """Return the logarithm of the p-value."""
        if self.empty_tail_log_pvalue is not None:
            return self.empty_tail_log_pvalue
        if self.weights is not None:
            return chi_bar_square.compute_mixture_logsf(
                self._compute_component_log_tails(statistic), self.weights
            )
        if self.effects is None:
            return self._compute_model_log_tail(statistic, self.df)
        if self.studentised:
            return compute_wald_logsf(statistic, self.df, self.residual_df)
        return rao_scott.log_pvalue(statistic, self.effects, self.residual_df)

    def compute_monte_carlo_error(self, statistic: float) -> float | None:
        """Return the standard error that simulated weights give the p-value, or None if they are exact."""
        if self.weights is None or not self.simulated:
            return None
        deviations = np.exp(self._compute_component_log_tails(statistic)) - math.exp(
            self.compute_log_tail(statistic)
        )
        # A face with no draws is given half a draw, since it may still dominate the far tail.
        probabilities = np.maximum(self.weights, 0.5 / chi_bar_square.DRAW_COUNT)
        return math.sqrt(probabilities @ deviations**2 / chi_bar_square.DRAW_COUNT)

    @property
    def name(self) -> str:
        """The name of the distribution in a summary."""
        if self.empty_tail_log_pvalue is not None:
            return "the probability of an empty tail"
        if self.correction is not None and self.weights is not None:
            return "Welch, a mixture of F"
        if self.correction is not None:
            return f"Welch, F({self.df}, {self.correction.denominator_df:.1f})"
        if self.effects is None:
            return "chi-square" if self.weights is None else "chi-bar-square"
        if self.studentised:
            return f"robust, F({self.df}, {self.residual_df - self.df + 1:.0f})"
        if self.weights is not None:
            return "Rao-Scott, a mixture of F"
        nu = rao_scott.compute_numerator_df(self.effects)
        return f"Rao-Scott, F({nu:.3g}, {nu * self.residual_df:.0f})"

    def _compute_component_log_tails(self, statistic: float) -> np.ndarray:
        component_dfs = range(self.df + 1)
        if self.effects is None:
            return np.array([self._compute_model_log_tail(statistic, df) for df in component_dfs])
        return np.array(
            [rao_scott.log_pvalue(statistic, self.effects, self.residual_df, df) for df in component_dfs]
        )

    def _compute_model_log_tail(self, statistic: float, df: int) -> float:
        if self.correction is None:
            return chi_square.compute_chi_square_logsf(statistic, df)
        return self.correction.compute_log_tail(statistic, df)


def compute_log_pvalue(fits: NestedFits) -> float:
    """Return the log p-value of the default DELR test, which a likelihood interval inverts."""
    return get_null_distribution(fits, robust=fits.fit.model.samples.has_survey_design).compute_log_tail(
        fits.calibrated_statistic
    )


def get_null_distribution(
    fits: NestedFits, *, robust: bool, method: str = "delr", rng: Seed = None, corrected: bool = True
) -> NullDistribution:
    """Return the distribution of the statistic `method`. `rng` seeds simulated mixture weights.

    With `corrected` false, a hypothesis on means keeps the chi-square.
    """
    if robust:
        rao_scott.check_cluster_count(fits.fit.model.samples)
    if method == "delr" and (empty_tail_distribution := _get_empty_tail_distribution(fits)):
        return empty_tail_distribution
    distribution = _get_model_distribution(fits, rng)
    if method == "delr" and fits.calibrated_statistic == math.inf:  # The p-value is always 0.
        return distribution
    if robust:
        effects = rao_scott.compute_corrected_effects(fits)
        residual_df = rao_scott.compute_residual_df(fits)
        return replace(distribution, effects=effects, residual_df=residual_df, studentised=method != "delr")
    if corrected and fits.tests_means and isinstance(fits.constraints, QuantityConstraints):
        return replace(distribution, correction=compute_welch_correction(fits.constraints))
    return distribution


def _get_empty_tail_distribution(fits: NestedFits) -> NullDistribution | None:
    """Return the distribution where the null needs probability beyond the data, and otherwise None."""
    alternative = fits.infeasible_alternative or fits.fit.hypothesis
    df = max(fits.null.df - alternative.df, 1)
    if fits.infeasible_alternative is not None:  # The statistic is 0, so the p-value is always 1.
        return NullDistribution(df)
    if fits.statistic_lower_bound < math.inf:
        return None
    log_pvalue = compute_empty_tail_log_pvalue(fits.fit.model, fits.null.linear_constraints)
    return None if log_pvalue is None else NullDistribution(df, empty_tail_log_pvalue=log_pvalue)


def _get_model_distribution(fits: NestedFits, rng: Seed) -> NullDistribution:
    """Return the distribution for independent data."""
    null = fits.null
    is_alternative_free = fits.fit.hypothesis.is_free
    is_one_equation = is_alternative_free and null.df == 1 and not null.has_inequalities
    if is_one_equation and fits.statistic_lower_bound > 0:
        return NullDistribution(1)  # A positive statistic implies rank 1, so skip computing the rank.

    df = fits.constraints.df
    if not is_alternative_free:
        check_larger_alternative(df)
    inequality_rows = fits.constraints.inequality_rows
    if len(inequality_rows) == 0 and df == 0 and fits.statistic_lower_bound > 0:
        df = 1
    return make_mixture_distribution(df, inequality_rows, in_null=null.has_inequalities, rng=rng)


def check_larger_alternative(df: int) -> None:
    """Raise `DRMError` if `df`, the number of equalities that the null adds to the alternative, is 0."""
    if df == 0:
        raise DRMError("The alternative is the same set as the null.", remedy="Relax one of its equalities.")


def make_mixture_distribution(
    df: int, inequality_rows: np.ndarray, *, in_null: bool, rng: Seed
) -> NullDistribution:
    """Return the distribution for `df` equalities and the `inequality_rows`.

    `in_null` is true if the inequalities belong to the null, and false if they belong to the alternative.
    """
    if len(inequality_rows) == 0:
        return NullDistribution(df)

    # binding_probabilities[j] is the probability that j independent inequalities bind.
    binding_probabilities, is_exact = chi_bar_square.compute_binding_weights(
        inequality_rows, make_generator(0 if rng is None else rng)
    )
    if in_null:  # Each one that binds adds a degree of freedom.
        weights = np.concatenate([np.zeros(df), binding_probabilities])
    else:  # Each binding inequality of the alternative removes a degree of freedom.
        weights = np.concatenate([np.zeros(df + 1 - len(binding_probabilities)), binding_probabilities[::-1]])
    return NullDistribution(len(weights) - 1, weights, simulated=not is_exact)
