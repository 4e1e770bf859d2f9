"""The power against one alternative, as a function of the sample sizes.

The noncentrality is n * rate, where the rate is the noncentrality per observation, divided by the design
effect. There are two approximations to the rate. "fixed" is the divergence from the alternative to the null
(divergence.py). "local" is Theorem 2's, from the information at the null (local_power.py), and holds only for
a small shift. rejection.py turns a noncentrality into the power of the DELR test with the plan's basis, and
default_test.py does the same for the default test. For populations that a pilot study estimated, the fixed
power is averaged over the pilot's sampling error (pilot_uncertainty.py).
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.rao_scott import compute_numerator_df
from drmcvx.inference.small_samples import meets_size_rule
from drmcvx.planning import local_power, pilot_uncertainty
from drmcvx.planning.alternative import MAX_NULL_DISTANCE, Alternative
from drmcvx.planning.bartlett_factor import compute_bartlett_factor
from drmcvx.planning.default_test import CombinedTest, ScoreTable, find_compared_populations
from drmcvx.planning.divergence import compute_divergence
from drmcvx.planning.pilot_uncertainty import RateMultipliers
from drmcvx.planning.plan import Plan
from drmcvx.planning.rejection import compute_rejection_probability
from drmcvx.planning.sampling_design import MIN_UNITS_PER_SAMPLE, SamplingDesign, make_sampling_design
from drmcvx.planning.specification import SIMULATE_COMMAND, SIZE_TOLERANCE
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list, truncate_text
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import HypothesisLike
from drmcvx.utils.validation import check_choice, check_probability

_LOCAL_SIZE_FACTOR = 15
"""The paper finds Theorem 2's limit satisfactory when every n_k is at least this many times q d."""

CACHE_KEY_DECIMALS = 12
"""Proportions that agree to this many decimals use the same cached rate."""


class PowerOptions(NamedTuple):
    """The arguments that the methods of `Design` have in common, before validation."""

    level: float = 0.05
    approximation: str = "fixed"
    design_effect: float | None = None
    cluster_size: float | None = None


class Rate(NamedTuple):
    """The noncentrality of each independent observation.

    Attributes
    ----------
    value : float
    proportion_derivatives : ndarray
        Its derivative in the proportion of each sampled population.
    variance_ratio : float
        The variance of the statistic over that of a noncentral chi-square with the same noncentrality.
    """

    value: float
    proportion_derivatives: np.ndarray
    variance_ratio: float = 1.0


@dataclass(frozen=True, eq=False)
class PowerFunction:
    """The power of a test at `level` against `alternative`, by the `approximation` "local" or "fixed".

    The test is the default test if `is_default_test`, and otherwise the DELR test with the plan's basis.
    """

    alternative: Alternative
    approximation: str
    level: float
    sampling: SamplingDesign
    multipliers: RateMultipliers = pilot_uncertainty.EXACT
    is_default_test: bool = False
    _rates: dict[bytes, Rate] = field(default_factory=dict, init=False)
    _score_tables: dict[bytes, ScoreTable] = field(default_factory=dict, init=False)

    @property
    def plan(self) -> Plan:
        return self.alternative.plan

    @property
    def design_effect(self) -> float:
        """The mean of the design effects."""
        return float(self.sampling.effects.mean())

    @property
    def rate(self) -> float:
        """The noncentrality of each observation in the plan's proportions, over the design effect."""
        return self.compute_rate(self.plan.proportions).value / self.design_effect

    @cached_property
    def compared_populations(self) -> np.ndarray | None:
        """The indices of the populations that the default test compares, or None if it does not apply."""
        return find_compared_populations(self.plan, self.alternative.hypothesis)

    @property
    def min_total(self) -> int:
        """The smallest n for which the approximation holds."""
        if self.approximation == "fixed":
            return self.sampling.compute_min_total(self.plan.proportions)
        return math.ceil(self._min_sample_size / self.plan.proportions.min() - SIZE_TOLERANCE)

    @property
    def _min_sample_size(self) -> int:
        if self.approximation == "fixed":
            return MIN_UNITS_PER_SAMPLE
        return _LOCAL_SIZE_FACTOR * self.alternative.df * len(self.plan.baseline.basis)

    def scale_shift(self, factor: float | np.ndarray) -> PowerFunction:
        """Return the power function for the shift times `factor`."""
        return replace(self, alternative=replace(self.alternative, shift=factor * self.alternative.shift))

    def switch_to_local(self) -> PowerFunction | None:
        """Return Theorem 2's power function, or None if the theorem's conditions fail."""
        alternative = self.alternative
        if not alternative.linear_change.any() or alternative.find_null_violation() is not None:
            return None
        return PowerFunction(alternative, "local", self.level, self.sampling)

    def switch_to_default_test(self) -> PowerFunction | None:
        """Return the default test's power function, or None if it does not apply or this is already it."""
        if self.is_default_test or self.approximation == "local" or self.compared_populations is None:
            return None
        return replace(self, is_default_test=True)

    def compute_rate(self, proportions: np.ndarray) -> Rate:
        """Return the rate in the plan's basis for these `proportions`, which may include zeros."""
        key = proportions.round(CACHE_KEY_DECIMALS).tobytes()
        if key in self._rates:
            return self._rates[key]
        if self.approximation == "fixed":
            rate = Rate(
                *compute_divergence(self.alternative.shifted_plan, self.alternative.hypothesis, proportions)
            )
        else:
            information = self.plan.compute_information(proportions)
            departure = self.alternative.compute_departure(information)
            noncentrality = local_power.compute_noncentrality(information, departure)
            rate = Rate(noncentrality, local_power.compute_proportion_derivatives(information, departure))
        self._rates[key] = rate
        return rate

    def compute_power(self, sizes: np.ndarray) -> float:
        """Return the power with samples of these `sizes`, which may be fractional or zero."""
        proportions = sizes / sizes.sum()
        rate = self.compute_rate(proportions)
        if self.approximation == "local":
            return self.compute_limiting_power(sizes.sum() * rate.value / self.design_effect, sizes)

        sample_rates = np.zeros(len(sizes))
        sample_rates[sizes > 0] = rate.proportion_derivatives
        effects = self.sampling.compute_effects(proportions, sample_rates)
        if self.is_default_test:
            return self._compute_default_power(sizes, effects, rate.variance_ratio)
        statistic = sizes.sum() * rate.value / self._compute_bartlett_factor(sizes[sizes > 0])
        powers = compute_rejection_probability(
            statistic / effects.mean() * self.multipliers.values,
            effects,
            level=self.level,
            residual_df=self.sampling.compute_residual_df(sizes),
            # Along the alternative, the variance is multiplied by the largest effect, not by the typical one.
            variance_ratio=rate.variance_ratio * effects[0] * compute_numerator_df(effects) / effects.sum(),
        )
        return float(powers.mean())

    def compute_limiting_power(self, noncentrality: float, sizes: np.ndarray | None = None) -> float:
        """Return Theorem 2's power at `noncentrality`. `sizes` sets the residual degrees of freedom."""
        residual_df = np.inf if sizes is None else self.sampling.compute_residual_df(sizes)
        effects = self.sampling.effects
        return float(compute_rejection_probability(noncentrality, effects, self.level, residual_df))

    def _compute_bartlett_factor(self, sizes: np.ndarray) -> float:
        """Return the factor of the DELR test, which is corrected only below the paper's rule on sizes."""
        is_large = meets_size_rule(sizes, self.alternative.df, len(self.plan.baseline.basis))
        if is_large or not self.sampling.is_independent:
            return 1.0
        plan = self.alternative.shifted_plan
        points = plan.grid.points
        order = np.argsort(points) if points.ndim == 1 else slice(None)
        masses = plan.proportions @ np.exp(plan.grid.log_masses)
        return compute_bartlett_factor(plan.information.whitening.features[:, order], masses[order], sizes)

    def _compute_default_power(self, sizes: np.ndarray, effects: np.ndarray, variance_ratio: float) -> float:
        """Return the power of the default test.

        Each degree adds one equation for each compared population after the first. Their mean design effect
        is taken to be that of as many of the largest `effects`, which is an upper bound within one basis.
        """
        assert self.compared_populations is not None
        proportions = sizes / sizes.sum()
        key = proportions.round(CACHE_KEY_DECIMALS).tobytes()
        if key not in self._score_tables:
            self._score_tables[key] = ScoreTable(
                self.alternative.shifted_plan, self.compared_populations, proportions
            )
        table = self._score_tables[key]
        dfs, noncentralities = table.compute_noncentralities(sizes, corrected=self.sampling.is_independent)
        mean_effect = effects[: len(self.compared_populations) - 1].mean()
        return CombinedTest(dfs, self.level).compute_power(
            noncentralities / mean_effect,
            self.multipliers.values,
            residual_df=self.sampling.compute_residual_df(sizes),
            variance_ratio=variance_ratio * effects[0] / mean_effect,
        )

    def collect_notes(self, sizes: np.ndarray | None) -> list[Note]:
        """Return the notes on the power with these `sizes`. Without sizes, the power is a limit."""
        if sizes is None:
            return list(self.sampling.notes)
        return [*self._check_sizes(sizes), *self.check_alternative(), *self.sampling.notes]

    def _check_sizes(self, sizes: np.ndarray) -> list[Note]:
        """Return a note if a sample is too small for the approximation."""
        min_size = self._min_sample_size
        small_labels = [label for label, size in zip(self.plan.labels, sizes, strict=True) if size < min_size]
        if not small_labels:
            return []
        cause = (
            f"For this null and basis, the {self.approximation} approximation needs about {min_size} "
            f"observations from each population. These populations have fewer: {format_list(small_labels)}."
        )
        return [Note("small-sample", cause, remedy="Find the power with " + SIMULATE_COMMAND + ".")]

    def check_alternative(self) -> list[Note]:
        """Return the notes on the alternative, which hold at every size."""
        if self.approximation == "local":
            return self.alternative.check_shift()
        notes = list(self.alternative.shifted_plan.grid.notes)
        if not self.alternative.hypothesis.is_affine:
            cause = "The null is not convex, so its nearest point is the best of several local searches."
            notes.append(Note("unproved-optimum", cause))
        return notes


def make_power_function(
    plan: Plan, null: HypothesisLike, shift: object, options: PowerOptions, *, name: str = "shift"
) -> PowerFunction:
    """Validate the user's arguments and return their power function.

    With `shift` None, the plan's own populations are the alternative. `name` is the argument that gave it.
    """
    approximation = options.approximation
    check_choice("approximation", approximation, ("local", "fixed"))
    if shift is None and approximation == "local":
        raise DRMError(
            f"The local approximation needs a {name} from a design that satisfies the null.",
            remedy="Give one. Only the fixed approximation takes the design itself as the alternative.",
        )
    alternative = Alternative.parse(plan, null, {} if shift is None else shift, name=name)
    if approximation == "local" or name == "direction":
        alternative.require_design_in_null()
    level = check_probability("level", options.level)
    sampling = make_sampling_design(plan, alternative.hypothesis, options.design_effect, options.cluster_size)
    function = PowerFunction(alternative, approximation, level, sampling)
    if shift is None and function.rate <= MAX_NULL_DISTANCE**2:
        raise DRMError(
            f"The design satisfies the null {truncate_text(alternative.hypothesis.text)!r}, so there is "
            "nothing to detect.",
            remedy="Give a shift, or describe populations that violate the null.",
        )
    if plan.pilot is None or approximation == "local":
        return function
    return replace(
        function,
        multipliers=_compute_multipliers(function, may_be_observed=name == "shift"),
        is_default_test=plan.baseline.basis.automatic and function.compared_populations is not None,
    )


def _compute_multipliers(function: PowerFunction, *, may_be_observed: bool) -> RateMultipliers:
    """Return the effect of the pilot's sampling error on the noncentrality.

    The distance from the null is itself an estimate if the design is outside the null, or if the shift is the
    observed one, from the null fit to the free fit.
    """
    alternative = function.alternative
    pilot = function.plan.pilot
    assert pilot is not None
    samples = pilot.model.samples
    observed_statistic = None
    if alternative.shift.any() and alternative.find_null_violation() is None:
        free_fit = fit_model(pilot.model, None, Options())
        observed_shift = np.array(list(free_fit.get_coefficients().beta.values())) - function.plan.beta
        if not (may_be_observed and np.allclose(alternative.shift, observed_shift, rtol=1e-3, atol=0)):
            return pilot_uncertainty.compute_variance_multipliers(samples.design_df)
        observed_statistic = 2 * (free_fit.loglik - pilot.loglik)

    sizes = np.array(samples.sizes)
    planned_statistic = sizes.sum() * function.compute_rate(sizes / sizes.sum()).value
    if planned_statistic == 0:
        return pilot_uncertainty.EXACT
    effects = make_sampling_design(function.plan, alternative.hypothesis, None, None).effects
    statistic = observed_statistic or planned_statistic
    return pilot_uncertainty.compute_effect_multipliers(
        statistic, effects, samples.design_df, planned_statistic
    )
