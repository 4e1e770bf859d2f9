"""A fitted density ratio model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.estimation.empirical_fit import EmpiricalFitRecord, fit_empirical_distributions
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.iteration_history import Rounds
from drmcvx.estimation.populations.covariance import compute_cdf_se
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.populations.empirical import EmpiricalPopulations
from drmcvx.estimation.summary import FitResultBase, describe_fit, format_fit_hypothesis
from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.estimate import Estimate, EstimateOptions, compute_estimate
from drmcvx.inference.quantile_table import Quantiles
from drmcvx.inference.quantiles import QuantileOptions, estimate_quantiles
from drmcvx.solving.problem import Iteration
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import Description
from drmcvx.utils.type_aliases import Label, Numbers, PerPopulation

if TYPE_CHECKING:
    import sympy

    from drmcvx.planning.design import Design


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FitResultBase):
    """The maximum of the DEL, free or under a hypothesis. `DRM.fit` makes it.

    Estimates by label include the baseline, whose alpha and beta are zero. Arrays follow the paper's order:
    the alphas, then the betas, without the baseline. What does not exist is NaN, and a note says why.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> fit = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit()
    >>> fit.beta["b"].round(3), fit.beta_se["b"].round(3)
    (array([0.023]), array([0.005]))
    """

    _record: FitRecord

    @property
    def _fitted(self) -> FitRecord:
        return self._record

    @property
    def engine(self) -> str:
        """The engine that found the maximum."""
        return self._record.engine

    @property
    def hypothesis(self) -> str | None:
        """The constraints as text, or None for a free fit."""
        return format_fit_hypothesis(self._record)

    @property
    def loglik(self) -> float:
        """The DEL at the estimate or, for separated samples, its supremum."""
        return self._record.loglik

    @property
    def gap(self) -> float:
        """The duality gap: the maximum lies in [loglik, loglik + gap]."""
        return self._record.gap

    @property
    def local(self) -> bool:
        """Whether this is only the best fit found, and is not proved to be the global maximum."""
        return self._record.local

    @property
    def history(self) -> Rounds:
        """The rounds of sequential linearization that led here, as a tuple. It is empty for a convex fit."""
        names = [symbol.name for symbol in self._record.model.parameters.stacked]
        return Rounds(self._record.solution.history, names)

    @property
    def kkt_residual(self) -> float | None:
        """Under a nonlinear hypothesis, the gradient along the null, in standard errors."""
        return self._record.kkt_residual

    @property
    def other_optima(self) -> tuple[Iteration, ...]:
        """The worse local optima found, best first."""
        return self._record.solution.other_optima

    @property
    def theta(self) -> np.ndarray:
        """The estimate as one vector: the alphas, then the betas."""
        return self._record.theta

    @property
    def cov(self) -> np.ndarray:
        """The covariance of `theta`, (U^-1 - W) / n (Lemma 1), under the fit's equalities."""
        return self._record.cov

    @property
    def information(self) -> np.ndarray:
        """The empirical information U_n: minus the DEL's Hessian at the estimate, over n."""
        return self._record.information

    @property
    def alpha(self) -> Mapping[Label, float]:
        """Each population's estimate of alpha, by label."""
        return self._record.get_coefficients().alpha

    @property
    def beta(self) -> Mapping[Label, np.ndarray]:
        """Each population's estimate of beta, by label. It has an entry for each basis term."""
        return self._record.get_coefficients().beta

    @property
    def alpha_se(self) -> Mapping[Label, float]:
        """The standard errors of `alpha`."""
        return self._record.get_coefficients(errors=True).alpha

    @property
    def beta_se(self) -> Mapping[Label, np.ndarray]:
        """The standard errors of `beta`."""
        return self._record.get_coefficients(errors=True).beta

    @cached_property
    def _populations(self) -> Populations:
        return select_populations(self._record)

    @property
    def pooled(self) -> np.ndarray:
        """The samples end to end, in the order of `labels`. Every fitted population lives on these points."""
        return self._record.model.samples.pooled

    def weights(self, label: Label) -> np.ndarray:
        """Return the mass that a fitted population puts on each row of `pooled`.

        Parameters
        ----------
        label : label
            The population.

        Returns
        -------
        numpy.ndarray
            The masses, which add to 1.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> fit = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit()
        >>> fit.weights("b").shape, round(float(fit.weights("b").sum()), 6)
        ((8,), 1.0)
        """
        return self._populations.weights(label)

    def mean(self, label: Label) -> Numbers:
        """Return the mean of a fitted population.

        Parameters
        ----------
        label : label
            The population.

        Returns
        -------
        float or numpy.ndarray
            The mean, which is a vector for vector data.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> round(DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit().mean("b"), 4)
        5.75
        """
        return self._populations.mean(label)

    def var(self, label: Label) -> Numbers:
        """Return the variance of a fitted population.

        Parameters
        ----------
        label : label
            The population.

        Returns
        -------
        float or numpy.ndarray
            The variance or, for vector data, the covariance matrix.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> round(DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x, x**2").fit().var("a"), 4)
        5.25
        """
        return self._populations.var(label)

    def cdf(self, label: Label, x: ArrayLike, *, interpolate: bool = False) -> Numbers:
        """Return F(x), the mass that a fitted population puts at or below `x`.

        Parameters
        ----------
        label : label
            The population.
        x : array_like
            The points. For vector data this is the joint CDF, and the last axis of `x` runs over the columns.
        interpolate : bool, default False
            For scalar data, join the tops of the steps by straight lines.

        Returns
        -------
        float or numpy.ndarray
            A value for each point.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> fit = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit("F[a] == F[b]")
        >>> fit.cdf("a", 4.5), fit.cdf("a", 4.5, interpolate=True)
        (0.5, 0.5625)
        """
        return self._populations.cdf(label, x, interpolate)

    def cdf_se(self, label: Label, x: ArrayLike) -> Numbers:
        """Return the standard error of ``cdf(label, x)``.

        Parameters
        ----------
        label, x
            As for `cdf`.

        Returns
        -------
        float or numpy.ndarray
            A value for each point. It is NaN if the samples are separated or an inequality binds.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> round(DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().cdf_se("a", 50), 2)
        0.05
        """
        return compute_cdf_se(self._populations, label, x)

    def pdf(self, label: Label, x: ArrayLike, *, bandwidth: float | None = None) -> Numbers:
        """Return the Gaussian kernel density estimate with a population's fitted weights.

        Parameters
        ----------
        label : label
            The population.
        x : array_like
            The points.
        bandwidth : float, optional
            The kernel's standard deviation. The default is 1.06 n^(-1/5) min(sd, IQR / 1.34), with the fitted
            population's spread and the total size n.

        Returns
        -------
        float or numpy.ndarray
            A density for each point.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> round(DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().pdf("a", 50), 2)
        0.01
        """
        return self._populations.pdf(label, x, bandwidth)

    def quantile(
        self, label: Label, p: ArrayLike, *, interpolate: bool = False, cdf_shift: float = 0.0
    ) -> Numbers:
        """Return the smallest x with ``cdf(label, x) + cdf_shift >= p``. For intervals, see `quantiles`.

        Parameters
        ----------
        label : label
            The population.
        p : array_like
            The probabilities.
        interpolate : bool, default False
            Invert the interpolated CDF, in place of the step function.
        cdf_shift : float, default 0
            A small amount to add to the CDF first. It serves to reproduce programs that make this correction.

        Returns
        -------
        float or numpy.ndarray
            A quantile for each probability.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> fit = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x").fit("F[a] == F[b]")
        >>> fit.quantile("a", [0.25, 0.5, 0.9])
        array([2., 4., 9.])
        """
        return self._populations.quantile(label, p, interpolate, cdf_shift)

    def quantiles(
        self,
        p: PerPopulation,
        *,
        confidence: float = 0.95,
        side: str = "both",
        interval: str | None = None,
        interpolate: bool = False,
        bandwidth: PerPopulation | None = None,
        cdf_shift: PerPopulation = 0.0,
        formula: str = "split",
    ) -> Quantiles[Fit]:
        """Return quantiles with intervals or tolerance limits, and their joint covariance.

        Parameters
        ----------
        p : float, sequence or mapping
            Probabilities for every population, or a mapping from label to probabilities.
        confidence : float, default 0.95
            The confidence of each interval or limit.
        side : {"both", "lower", "upper"}, default "both"
            "lower" gives (low, inf), which for a low quantile is a tolerance limit. "upper" gives
            (-inf, high).
        interval : {"likelihood", "woodruff", "wald"}, optional
            "likelihood" holds the values that the likelihood ratio test does not reject. It is the slowest,
            and the one to trust. "woodruff" inverts an interval for the CDF. With either, an end that the
            sample cannot support is infinite. "wald" is the estimate plus or minus z standard errors, and
            covers too seldom in tails and on skewed or tied data. The default is "likelihood", or "woodruff"
            under a hypothesis or with a `cdf_shift`. The result's `pairwise` and `test` follow this choice.
        interpolate, bandwidth, cdf_shift
            As for `quantile` and `pdf`. The last two may be mappings by label.
        formula : {"split", "drmdel"}, default "split"
            Two forms of one asymptotic covariance. "split" counts just the part of the value at a quantile
            that brings the CDF to p. "drmdel" counts whole observations, which reproduces that package but
            can give a negative variance.

        Returns
        -------
        Quantiles
            With `estimate`, `se`, `cov`, `low` and `high`, and the methods `pairwise`, `test` and `to_frame`.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> fit = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit()
        >>> medians = fit.quantiles(0.5)
        >>> medians.labels, medians.test().df
        (('a', 'b'), 1)
        """
        options = QuantileOptions(
            confidence=confidence,
            side=side,
            interval=interval,
            interpolate=interpolate,
            bandwidth=bandwidth,
            cdf_shift=cdf_shift,
            formula=formula,
        )
        return estimate_quantiles(self, self._populations, p, options)

    def estimate(
        self,
        expression: "str | sympy.Expr",
        *,
        confidence: float = 0.95,
        null: float | None = None,
        alternative: str = "two-sided",
        interval: str | None = None,
    ) -> Estimate[Fit]:
        """Return a smooth function of beta and the populations, with its standard error and an interval.

        Parameters
        ----------
        expression : str or sympy expression
            In ``beta[a, j]``, ``mean[a]``, ``var[a]``, ``gini[a]``, ``cdf[a, x]``, ``quantile[a, p]``,
            ``auc[a, b]`` (the chance that b's value is the larger), ``youden[a, b]`` and ``cutoff[a, b]``.
        confidence : float, default 0.95
            The confidence of the interval.
        null : float, optional
            The value to test against, such as 1 for a ratio or 0.5 for an AUC. By default a difference
            between populations is tested against 0, and anything else has no p-value.
        alternative : {"two-sided", "less", "greater"}, default "two-sided"
            Where the true value lies if it is not `null`. A one-sided test has a one-sided interval.
        interval : {"likelihood", "studentized", "wald"}, optional
            The method of the interval and the test. At the free fit, "likelihood" is the default for a linear
            function of beta, means and CDF values, one quantile, a difference of two quantiles, a ratio of
            two means, and the log, exponential or square root of any of those. Otherwise it is "studentized".
            "wald" is the estimate plus or minus z standard errors, and covers too seldom on skewed data.

        Returns
        -------
        Estimate
            With `estimate`, `se`, `low`, `high` and `pvalue`.

        Examples
        --------
        With x in the basis, the fitted means are the samples' own.

        >>> from drmcvx import DRM
        >>> found = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().estimate("mean[b] - mean[a]")
        >>> round(found.estimate, 6), round(found.se, 2)
        (20.0, 4.08)
        """
        options = EstimateOptions(
            confidence=confidence, null=null, alternative=alternative, interval=interval
        )
        return compute_estimate(self, self._populations, expression, options)

    def design(self, proportions: PerPopulation | None = None) -> "Design":
        """Return a `Design` whose populations are the fitted ones, for planning a study from this pilot.

        Parameters
        ----------
        proportions : sequence or mapping, optional
            Each population's share of the planned study. The default is the pilot's shares.

        Returns
        -------
        Design
            The planned study.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> pilot = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit()
        >>> pilot.design([1, 3]).labels
        ('a', 'b')
        """
        from drmcvx.planning.pilot import make_pilot_design

        if isinstance(self._record, EmpiricalFitRecord):
            raise DRMError(
                "This fit is of each sample's own empirical likelihood, so it has no beta to plan from.",
                remedy="Plan from the free fit, or name a basis.",
            )
        return make_pilot_design(self._record, proportions)

    def _describe(self) -> Description:
        return describe_fit(self._record)


def select_populations(fitted: FitRecord) -> Populations:
    """Return the populations that a fit estimates.

    With no basis named they are the samples' own, unless a hypothesis constrains the coefficients of the
    automatic basis in some other way than by making populations equal.
    """
    if isinstance(fitted, EmpiricalFitRecord):
        return EmpiricalPopulations(fitted)
    model = fitted.model
    classes = find_equivalence_classes(model.parameters, fitted.hypothesis) if model.basis.automatic else None
    if classes is None:
        return Populations(fitted)
    return EmpiricalPopulations(fit_empirical_distributions(model, fitted.hypothesis, classes, fitted.engine))


def populations_of(fit: Fit) -> Populations:
    """Return the fitted populations behind a fit, for the rest of the package."""
    return fit._populations
