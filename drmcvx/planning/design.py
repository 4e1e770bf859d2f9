"""A planned study: its populations and their sampling proportions.

`Design` is the public interface. It parses its arguments into a `Plan`, and delegates each request. The
paper's mathematics is in information.py and local_power.py.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data.labels import ByLabel
from drmcvx.language.parameters import Parameters
from drmcvx.planning import allocation, requests, results, specification
from drmcvx.planning.baselines import tilts
from drmcvx.planning.baselines.factory import make_baseline
from drmcvx.planning.baselines.grid import Sampler
from drmcvx.planning.baselines.scipy_distributions import (
    Distribution,
    ScipyDistribution,
    ScipyDistributions,
    parse_populations,
)
from drmcvx.planning.information import InformationBlocks
from drmcvx.planning.plan import Plan
from drmcvx.planning.power_function import PowerOptions, make_power_function
from drmcvx.utils.formatting import Column, Description, Field, Result, ResultTable, make_attribute_fields
from drmcvx.utils.type_aliases import BasisLike, HypothesisLike, PerPopulation, Seed
from drmcvx.utils.validation import make_generator

if TYPE_CHECKING:
    import cvxpy as cp
    import pandas as pd
    import sympy

MAX_CACHED_SAMPLERS = 8
"""Samplers are slow to build and take memory, so a design caches those of at most this many shifts."""


class Design(Result):
    """A planned study: populations that follow a density ratio model, and their sampling proportions.

    Population k has dF_k(x) = exp(alpha_k + beta_k' q(x)) dF_0(x), and contributes the proportion rho_k of
    the observations. The methods compute the power of the DELR test for such a study, without any data.

    Parameters
    ----------
    baseline : SciPy distribution or array_like
        F_0: continuous or discrete, or a sample of shape (n,) or (n, dimension).
    basis : str, sympy expressions or callable
        q(x), as for `DRM`.
    beta : array_like of shape (m, d), or mapping by label
        A row for each population after the baseline.
    proportions : array_like of shape (m + 1,), or mapping by label
        Fractions that sum to 1, or integers in the requested ratio.
    labels : sequence, optional
        Baseline first. The default is the keys of `proportions`, or 0 to m.
    weights : array_like, optional
        The masses of a sample's points, in any units.

    Attributes
    ----------
    labels : tuple
        The populations, baseline first.
    proportions : ndarray
        The rho_k, which add to 1.
    basis
        q, in a form that `DRM` takes.
    terms : tuple of str
        The names of its terms.
    alpha, beta : mapping by label
        Each population's parameters.
    notes : tuple of Note
        Diagnostics of this design.
    integration_error : float
        The estimated relative error of the integrals behind U. It is zero for a sample.

    Examples
    --------
    >>> from scipy import stats
    >>> design = Design(stats.gamma(2), "x, log(x)", [[-1, 1], [-2, 2]], [0.4, 0.3, 0.3])
    >>> round(design.local_power("2*beta[1] == beta[2]", c=[[2, 3], [-1, 0]]).power, 3)
    0.827
    >>> design.sample_size("2*beta[1] == beta[2]", shift=[[0.5, 1.5], [0.5, 0.5]]).local_n
    50
    >>> Design.from_distributions([stats.norm(50, 10), stats.norm(55, 10)], "x", [1, 1]).sample_size().n
    130
    """

    def __init__(
        self,
        baseline: ScipyDistribution | ArrayLike,
        basis: BasisLike,
        beta: PerPopulation,
        proportions: PerPopulation,
        *,
        labels: Sequence[Hashable] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        labels = specification.parse_population_labels(labels, proportions)
        parsed_baseline = make_baseline(baseline, basis, weights)
        rows = specification.parse_beta_rows(beta, labels, len(parsed_baseline.basis), "beta", complete=True)
        rho = specification.parse_proportions(proportions, labels)
        parameters = Parameters(labels, len(parsed_baseline.basis), terms=parsed_baseline.basis.terms)
        self._set_plan(Plan(parsed_baseline, parameters, rows, rho))

    def _set_plan(self, plan: Plan) -> None:
        """Initialise from `plan`. The integrals are computed eagerly, so an invalid design raises here."""
        # These arrays are exposed without copying, and mutating one would invalidate the cached integrals.
        plan.proportions.flags.writeable = False
        plan.beta.flags.writeable = False
        self._plan = plan
        self._information = plan.information
        self._samplers: dict[bytes, list[Sampler]] = {}

        self.labels = plan.labels
        self.proportions = plan.proportions
        self.basis = plan.baseline.basis
        self.terms = plan.baseline.basis.terms
        self.alpha = ByLabel(self.labels, plan.grid.alpha.tolist())
        self.beta = ByLabel(self.labels, plan.beta)
        self.integration_error = plan.grid.error
        self.notes = plan.grid.notes

    @classmethod
    def from_distributions(
        cls, populations: ScipyDistributions, basis: BasisLike, proportions: PerPopulation
    ) -> Design:
        """Return the design whose populations are these SciPy distributions.

        Parameters
        ----------
        populations : list or mapping by label
            The first is the baseline. It is an error if they do not follow a density ratio model in `basis`.
        basis, proportions
            As for `Design`.

        Returns
        -------
        Design
            The planned study.

        Examples
        --------
        >>> from scipy import stats
        >>> Design.from_distributions([stats.norm(), stats.norm(2, 0.5)], "normal", [1, 1]).beta[1]
        array([ 8. , -1.5])
        """
        distributions = {
            label: Distribution(source, f"Population {label!r}")
            for label, source in parse_populations(populations).items()
        }
        labels = specification.parse_population_labels(distributions)
        baseline = make_baseline(next(iter(distributions.values())).source, basis)
        alpha, beta = tilts.fit_tilts(distributions, baseline.basis)
        rows = np.vstack([np.zeros(beta.shape[1]), beta])
        parameters = Parameters(labels, beta.shape[1], terms=baseline.basis.terms)
        plan = Plan(baseline, parameters, rows, specification.parse_proportions(proportions, labels))
        tilts.check_normalization(labels, alpha, beta, plan.grid)
        return make_design(plan, cls)

    def with_proportions(self, proportions: PerPopulation) -> Design:
        """Return a design with the same populations, sampled in other proportions.

        Parameters
        ----------
        proportions : array_like or mapping by label
            Fractions that sum to 1, or integers in the requested ratio.

        Returns
        -------
        Design
            The planned study.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
        >>> design.with_proportions([3, 1]).proportions
        array([0.75, 0.25])
        """
        rho = specification.parse_proportions(proportions, self.labels)
        return make_design(replace(self._plan, proportions=rho), type(self))

    @property
    def symbols(self) -> ByLabel[sympy.ImmutableMatrix]:
        """beta by label, as sympy symbols to write hypotheses in."""
        return self._plan.parameters.symbols

    @property
    def variables(self) -> ByLabel[cp.Expression]:
        """beta by label, as cvxpy expressions to write hypotheses in."""
        return self._plan.parameters.variables

    @property
    def information(self) -> np.ndarray:
        """U, the information in one observation, in the paper's order: alphas, then betas."""
        return self._information.compute_matrix()

    @property
    def information_blocks(self) -> InformationBlocks:
        """U in four parts: `alpha_alpha`, `alpha_beta`, `beta_alpha` and `beta_beta`."""
        matrix = self.information
        m = len(self.labels) - 1
        return InformationBlocks(matrix[:m, :m], matrix[:m, m:], matrix[m:, :m], matrix[m:, m:])

    @property
    def beta_information(self) -> np.ndarray:
        """Lambda = U_bb - U_ba U_aa^-1 U_ab. The estimate of beta has covariance Lambda^-1 / n."""
        return self._information.compute_beta_information()

    def local_power(
        self,
        null: HypothesisLike = None,
        *,
        c: PerPopulation | None = None,
        shift: PerPopulation | None = None,
        n: int | None = None,
        level: float = 0.05,
        approximation: str | None = None,
        design_effect: float | None = None,
        cluster_size: float | None = None,
    ) -> results.LocalPower:
        """Return the power of the DELR test against one alternative.

        Give `c`, or `shift` with `n`. With `n` alone, the design's own populations are the alternative.

        Parameters
        ----------
        null : hypothesis, optional
            Anything that `DRM.test` takes, made of equalities on beta. The default says that all the
            populations are equal. For the local approximation, the design's beta must satisfy it.
        c : array_like of shape (m, d), or mapping by label, optional
            The paper's local alternative, beta_k + c_k / sqrt(n_k). Its power is the same for every n. A
            population that a mapping omits is not shifted.
        shift : array_like of shape (m, d), or mapping by label, optional
            The alternative beta + shift.
        n : int, optional
            The number of observations in all the samples together.
        level : float, default 0.05
            The level of the test: its probability of rejecting a true null.
        approximation : {"local", "fixed"}, optional
            "local" is the paper's Theorem 2, and this method's default for `c` or `shift`. "fixed" uses the
            expected DEL at the alternative itself, and is the one to plan a real study with.
        design_effect : float, optional
            The factor by which clusters or weights multiply the variances. For clusters of size s that each
            lie in one sample, with correlation r, it is 1 + (s - 1) r. The default is 1, or that of the
            pilot study if it had clusters or weights.
        cluster_size : float, optional
            The mean size of the clusters behind `design_effect`, each of which lies in one sample. The
            power then allows for the number of clusters. The default is the pilot's clusters, unless
            `design_effect` is 1.

        Returns
        -------
        LocalPower
            It has the `power`, and the `noncentrality` and `df` behind it.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
        >>> round(design.local_power(shift=[[0.5]], n=128).power, 3)
        0.807
        """
        if approximation is None:
            approximation = "fixed" if c is None and shift is None else "local"
        options = PowerOptions(level, approximation, design_effect, cluster_size)
        function, n = requests.parse_alternative(self._plan, null, options, c=c, shift=shift, n=n)
        return requests.compute_power(function, n)

    def sample_size(
        self,
        null: HypothesisLike = None,
        *,
        shift: PerPopulation | None = None,
        power: float = 0.8,
        level: float = 0.05,
        approximation: str = "fixed",
        design_effect: float | None = None,
        cluster_size: float | None = None,
    ) -> results.SampleSize:
        """Return the smallest study that has `power` against an alternative.

        Parameters
        ----------
        null : hypothesis, optional
            As for `local_power`.
        shift : array_like of shape (m, d), or mapping by label, optional
            The alternative is beta + shift. By default it is the design's own populations.
        power : float, default 0.8
            The requested probability of rejecting the null.
        level : float, default 0.05
            The level of the test: its probability of rejecting a true null.
        approximation : {"fixed", "local"}, default "fixed"
            "local" is the paper's Theorem 2, which holds only for a very small shift.
        design_effect, cluster_size : float, optional
            As for `local_power`.

        Returns
        -------
        SampleSize
            The total `n`, and integer `sizes` that sum to it. `default_n` is the total for the default test.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
        >>> design.sample_size(shift=[[0.5]], power=0.9).sizes
        (87, 87)
        """
        options = PowerOptions(level, approximation, design_effect, cluster_size)
        function = make_power_function(self._plan, null, shift, options)
        return requests.compute_sample_size(function, power)

    def detectable_shift(
        self,
        null: HypothesisLike = None,
        *,
        direction: PerPopulation,
        n: int,
        power: float = 0.8,
        level: float = 0.05,
        approximation: str = "fixed",
        design_effect: float | None = None,
        cluster_size: float | None = None,
    ) -> results.DetectableShift:
        """Return the smallest multiple of `direction` that a study detects.

        Parameters
        ----------
        null : hypothesis, optional
            As for `local_power`.
        direction : array_like of shape (m, d), or mapping by label
            A change in beta, of any length.
        n : int
            The number of observations in all the samples together.
        power : float, default 0.8
            The requested probability of rejecting the null.
        level : float, default 0.05
            The level of the test: its probability of rejecting a true null.
        approximation : {"fixed", "local"}, default "fixed"
            "local" is the paper's Theorem 2, which holds only for a very small shift.
        design_effect, cluster_size : float, optional
            As for `local_power`.

        Returns
        -------
        DetectableShift
            It has the `shift`, which is `scale` times the direction.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
        >>> design.detectable_shift(direction=[[1]], n=200).shift[1].round(3)
        array([0.4])
        """
        options = PowerOptions(level, approximation, design_effect, cluster_size)
        function = make_power_function(self._plan, null, direction, options, name="direction")
        return requests.compute_detectable_shift(function, specification.parse_total_size(n), power)

    def power_curve(
        self,
        null: HypothesisLike = None,
        *,
        shift: PerPopulation | None = None,
        n: ArrayLike | None = None,
        scale: ArrayLike = 1.0,
        level: float = 0.05,
        approximation: str = "fixed",
        design_effect: float | None = None,
        cluster_size: float | None = None,
    ) -> "pd.DataFrame":
        """Return the power against beta + scale * shift, for several total sizes or several scales.

        Parameters
        ----------
        null, shift : optional
            As for `local_power`.
        n : array_like, optional
            The total sizes. By default they run up to a power of 0.99 at scale 1.
        scale : array_like, default 1
            The multiples of the shift.
        level : float, default 0.05
            The level of the test: its probability of rejecting a true null.
        approximation : {"fixed", "local"}, default "fixed"
            "local" is the paper's Theorem 2, which holds only for a very small shift.
        design_effect, cluster_size : float, optional
            As for `local_power`.

        Returns
        -------
        DataFrame
            The columns are `n`, `scale`, `noncentrality`, `power`, `small_sample` and `local_power`.
            `small_sample` marks the rows in which a sample is too small for the approximation, and
            `local_power` is the power by Theorem 2.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
        >>> design.power_curve(shift=[[0.3]], n=[100, 400])["power"].round(2).tolist()
        [0.32, 0.85]
        """
        options = PowerOptions(level, approximation, design_effect, cluster_size)
        function = make_power_function(self._plan, null, shift, options)
        return requests.compute_power_curve(function, n, scale)

    def pooling(
        self,
        null: HypothesisLike = None,
        *,
        c: PerPopulation | None = None,
        shift: PerPopulation | None = None,
        n: int | None = None,
        level: float = 0.05,
        approximation: str | None = None,
    ) -> results.Pooling:
        """Return the power that is gained from the samples that the null does not name.

        Parameters
        ----------
        null, c, shift, n : optional
            As for `local_power`.
        level : float, default 0.05
            The level of the test: its probability of rejecting a true null.
        approximation : {"fixed", "local"}, optional
            The default is "fixed", except for `c`, which is a local alternative.

        Returns
        -------
        Pooling
            The test on the baseline and the named populations alone, beside the test on all the samples.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[1], [2]], [1, 1, 1])
        >>> design.pooling("beta[1] == 1", c={1: [2]}).efficiency > 1
        True
        """
        if approximation is None:
            approximation = "fixed" if c is None else "local"
        options = PowerOptions(level, approximation)
        function, n = requests.parse_alternative(self._plan, null, options, c=c, shift=shift, n=n)
        return requests.compute_pooling_gain(function, n)

    def optimal_allocation(
        self,
        null: HypothesisLike = None,
        *,
        shift: PerPopulation | None = None,
        floor: PerPopulation | None = None,
        approximation: str = "fixed",
    ) -> Allocation:
        """Return the proportions with the greatest noncentrality against an alternative.

        Parameters
        ----------
        null : hypothesis, optional
            As for `local_power`.
        shift : array_like of shape (m, d), or mapping by label, optional
            The alternative is beta + shift. By default it is the design's own populations.
        floor : float, or one for each population, optional
            The lower bound on each proportion. The default is 0.05, or 0.5 / (m + 1) for more than ten
            populations.
        approximation : {"fixed", "local"}, default "fixed"
            As for `sample_size`.

        Returns
        -------
        Allocation
            It has the best `proportions`, and a `design` that uses them.

        Examples
        --------
        >>> from scipy import stats
        >>> best = Design(stats.norm(), "x", [[0]], [0.9, 0.1]).optimal_allocation(shift=[[1]])
        >>> best.design.proportions.round(3)
        array([0.5, 0.5])
        """
        function = make_power_function(self._plan, null, shift, PowerOptions(approximation=approximation))
        optimum = allocation.optimize_allocation(function, floor)
        return Allocation(**vars(optimum), design=self.with_proportions(optimum.proportions))

    def sample(
        self, sizes: PerPopulation, *, shift: PerPopulation | None = None, rng: Seed = None
    ) -> dict[Hashable, np.ndarray]:
        """Draw an independent sample from each population.

        Parameters
        ----------
        sizes : int, or one for each population
            One number is a total, which is split by the design's proportions.
        shift : array_like of shape (m, d), or mapping by label, optional
            Draw from the populations at beta + shift.
        rng : int or numpy.random.Generator, optional
            Seeds the random draws.

        Returns
        -------
        dict
            The samples by label, ready for `DRM`.

        Examples
        --------
        >>> from scipy import stats
        >>> design = Design(stats.norm(), "x", [[0]], [1, 1])
        >>> [len(sample) for sample in design.sample([3, 5], rng=0).values()]
        [3, 5]
        """
        counts = specification.parse_sample_sizes(sizes, self.labels, self.proportions)
        beta = self._plan.beta
        if shift is not None:
            beta = beta + specification.parse_beta_rows(shift, self.labels, len(self.basis), "shift")
        samplers = self._get_samplers(beta)
        random_generator = make_generator(rng)
        return {
            label: quantile(random_generator.random(count))
            for label, quantile, count in zip(self.labels, samplers, counts, strict=True)
        }

    def _get_samplers(self, beta: np.ndarray) -> list[Sampler]:
        """Return the quantile function of each population at `beta`, from the cache if possible."""
        key = beta.tobytes()
        samplers = self._samplers.get(key)
        if samplers is None:
            samplers = self._plan.baseline.make_samplers(beta, self.labels)
            if len(self._samplers) >= MAX_CACHED_SAMPLERS:
                self._samplers = {}
            self._samplers[key] = samplers
        return samplers

    def _describe(self) -> Description:
        fields = [
            Field("baseline", self._plan.baseline.text, "baseline"),
            Field("terms", self.terms, "basis", str(self.basis)),
            Field("labels", [str(label) for label in self.labels]),
            *make_attribute_fields(self, "proportions", "alpha", "beta"),
        ]
        populations = [
            Column(None, self.labels, "population"),
            Column(None, self.proportions, "proportion"),
            Column(None, [results.format_vector(row) for row in self._plan.beta], "beta"),
        ]
        return Description("Study design", fields, [ResultTable(None, populations)], self.notes)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Allocation(results.OptimalProportions):
    """The proportions that maximise the noncentrality of the DELR test, at every size and level.

    Attributes
    ----------
    proportions : tuple of float
        The best proportion for each population.
    design : Design
        The design with these proportions, ready for `sample_size` or `local_power`.
    efficiency : float
        The new noncentrality over the old. The total size for any power falls by this factor.
    gap : float
        No proportions above the floors give more than 1 + gap times this noncentrality.
    floors, original_proportions : tuple of float
        The lower bound on each population's proportion, and its original proportion.
    null, df, test, approximation, labels, terms, notes
        As for `LocalPower`.

    Examples
    --------
    >>> from scipy import stats
    >>> best = Design(stats.norm(), "x", [[0]], [0.9, 0.1]).optimal_allocation(shift=[[1]])
    >>> round(best.efficiency, 2)
    2.61
    """

    design: Design


def make_design(plan: Plan, design_class: type[Design] = Design) -> Design:
    """Return the design, as an instance of `design_class`, for a validated plan."""
    design = design_class.__new__(design_class)
    design._set_plan(plan)
    return design


def get_plan(design: Design) -> Plan:
    """Return the `Plan` of `design`, for use within the package."""
    return design._plan
