"""`DRM`, the front of the library. It checks arguments and delegates."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data.arrays import as_samples
from drmcvx.data.censoring import Censoring
from drmcvx.data.labels import ByLabel, find_label_index
from drmcvx.estimation.bracket import fit_under_hypothesis
from drmcvx.estimation.degree_selection import build_model
from drmcvx.estimation.empirical_fitting import state_empirical_problem, uses_empirical_likelihood
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.estimation.summary import DerivedResult
from drmcvx.fit import Fit
from drmcvx.inference.dispatch import run_test
from drmcvx.inference.interval import Interval
from drmcvx.inference.ordering import check_alternative, get_default_null
from drmcvx.inference.pairwise import run_pairwise_tests
from drmcvx.inference.profile import profile_interval
from drmcvx.inference.result import TestResult, append_notes
from drmcvx.inference.settings import Settings
from drmcvx.language.hypothesis import (
    Hypothesis,
    make_unrestricted_hypothesis,
    parse_beta_hypothesis,
    parse_hypothesis,
)
from drmcvx.language.quantities import make_quantity
from drmcvx.likelihood.model import Model
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE
from drmcvx.model_selection.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from drmcvx.solving.nonlinear.single_iteration import Linearization, linearize
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.notes import emit_warnings
from drmcvx.utils.type_aliases import BasisLike, HypothesisLike, Label, PerPopulation, Seed
from drmcvx.utils.validation import format_value, is_finite_number
from drmcvx.verification.layouts import evaluate_likelihood
from drmcvx.verification.result import Verification
from drmcvx.verification.verify import verify

if TYPE_CHECKING:
    import cvxpy as cp
    import pandas as pd
    import sympy


class DRM:
    """The density ratio model, dF_k = exp(alpha_k + beta_k' q(x)) dF_0, for two or more samples.

    Parameters
    ----------
    samples : mapping or sequence
        A sample for each label, or a list, whose labels are 0, 1, .... A sample has shape (n_k,), or
        (n_k, dimension) for vector data. The model keeps a copy.
    basis : str, sympy expressions or callable, default "auto"
        The function q(x). "auto" takes powers of the pooled normal score ``z``, as many as the sample sizes
        support. It needs scalar data. Otherwise give text in ``x`` or ``z`` (``x1, x2, ...`` for vector
        data), a family name such as "gamma", sympy expressions, or a function from an array to an (n, d)
        array.
    baseline : label, optional
        The population F_0. The default is the first.
    counts : shaped like samples, optional
        How often each row was observed. It is the same as repeating the rows.
    cluster : shaped like samples, optional
        The batch, plot or patient of each row. Equal names are one cluster, even in different samples.
        An array of shape (n_k, c) names each cluster by c columns, which are crossed.
    strata : shaped like samples, optional
        The stratum of each row in a survey. Each needs two clusters or more, and a cluster lies in one.
    sampling_weights : shaped like samples, optional
        Inverse chances of selection, in any units. With these, clusters or strata, errors and tests are
        robust.
    rescale_weights : bool, optional
        Whether to scale the sampling weights to a mean of 1 within each sample, and not only over all of
        them. By default they are rescaled if two samples' mean weights differ by a factor of 5 or more.
    zeros : bool, default False
        Give zeros a mass of their own in each population, and apply the basis to the other values.
    censor_below, censor_above : float, optional
        Limits of detection. A value at or beyond a limit is censored: the fit uses only the fact that it
        lies there.
    skip_checks : str or list of str, optional
        The kinds of input check to disable, such as "missing-code". Each error names its kind.

    Examples
    --------
    With a binary x the model is saturated, and the DELR test is the G-test of a 2 by 2 table.

    >>> model = DRM({"old": [0] * 30 + [1] * 10, "new": [0] * 20 + [1] * 20}, basis="x")
    >>> result = model.test()
    >>> round(result.statistic, 6), result.df
    (5.411532, 1)
    >>> np.exp(result.fit.beta["new"]).round(6)
    array([3.])
    """

    def __init__(
        self,
        samples: PerPopulation,
        basis: BasisLike = "auto",
        *,
        baseline: Label = None,
        counts: PerPopulation | None = None,
        cluster: PerPopulation | None = None,
        strata: PerPopulation | None = None,
        sampling_weights: PerPopulation | None = None,
        rescale_weights: bool | None = None,
        zeros: bool = False,
        censor_below: float | None = None,
        censor_above: float | None = None,
        skip_checks: str | Sequence[str] = (),
    ) -> None:
        censoring = Censoring(zeros, censor_below, censor_above)
        data = as_samples(
            samples,
            censoring,
            skip_checks=skip_checks,
            counts=counts,
            cluster=cluster,
            strata=strata,
            sampling_weights=sampling_weights,
        )
        data = data.apply_weight_scaling(rescale_weights)
        self._analysis = build_model(data.with_baseline(baseline), basis)
        self._free_fits: dict[FitRecord, Fit] = {}

    @classmethod
    def from_frame(
        cls,
        frame: "pd.DataFrame",
        value: Hashable | Sequence[Hashable] = None,
        group: Hashable | Sequence[Hashable] = None,
        basis: BasisLike | None = "auto",
        baseline: Label = None,
        *,
        counts: Hashable | Sequence[Hashable] = None,
        cluster: Hashable | Sequence[Hashable] = None,
        strata: Hashable | Sequence[Hashable] = None,
        sampling_weights: Hashable = None,
        rescale_weights: bool | None = None,
        zeros: bool = False,
        censored: Hashable | Sequence[Hashable] = None,
        censor_below: float | None = None,
        censor_above: float | None = None,
        drop_beyond_limit: bool = False,
        only: Label | Sequence[Label] = None,
        omit: Label | Sequence[Label] = None,
        levels: str | Sequence[str] | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        decimal: str | None = None,
        similar_labels: str | None = None,
        skip_checks: str | Sequence[str] = (),
    ) -> DRM:
        """Return a model of a table's column `value`, with one population for each label in `group`.

        Labels are in sorted or categorical order. Rows with a missing value or group are dropped, and
        `dropped` and every summary say how many.

        Parameters
        ----------
        frame : DataFrame
            A pandas, polars or Arrow table, or a groupby.
        value : column name or list of names, optional
            The column of observations, or several columns for vector data.
        group : column name or list of names, optional
            The column of labels. Several are crossed. Without one, each column is a population.
        basis : str, sympy expressions or callable, default "auto"
            The function q(x), as for `DRM`.
        baseline : label, optional
            The population F_0. The default is the first.
        counts, cluster, strata, sampling_weights : column name, optional
            The columns that say how the data were sampled, as for `DRM`. Several columns of clusters, or of
            strata, are crossed.
        rescale_weights, zeros : bool, optional
            As for `DRM`.
        censored : column name, optional
            The column that flags non-detects, as for `read_samples`.
        censor_below, censor_above : float, optional
            Limits of detection, as for `DRM`.
        similar_labels : {"merge", "keep"}, optional
            Whether labels such as "Oak" and "oak" are one group or two. Without it, they are an error.
        drop_beyond_limit, only, omit, levels, missing, decimal, skip_checks : optional
            As for `read_samples`.

        Returns
        -------
        DRM
            The model.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"mass": [1, 2, 4, 7, 3, 5, 6, 9], "site": ["a"] * 4 + ["b"] * 4})
        >>> DRM.from_frame(frame, value="mass", group="site", basis="x")
        DRM(sizes={'a': 4, 'b': 4}, basis='x')
        """
        from drmcvx.data.dataframe import read_frame

        samples = read_frame(
            frame,
            value,
            group,
            counts=counts,
            cluster=cluster,
            strata=strata,
            sampling_weights=sampling_weights,
            censored=censored,
            censoring=Censoring(zeros, censor_below, censor_above),
            drop_beyond_limit=drop_beyond_limit,
            only=only,
            omit=omit,
            levels=levels,
            missing=missing,
            decimal=decimal,
            similar_labels=similar_labels,
            skip_checks=skip_checks,
        )
        basis = "auto" if basis is None else basis
        return cls(samples, basis, baseline=baseline, rescale_weights=rescale_weights)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{label!r}: {size}" for label, size in zip(self.labels, self.sizes, strict=True))
        dropped = f", dropped={self.dropped}" if self.dropped else ""
        return f"DRM(sizes={{{sizes}}}, basis={', '.join(self.terms)!r}{dropped})"

    @property
    def samples(self) -> Mapping[Label, np.ndarray]:
        """The observations, by label. They are read-only."""
        return self._analysis.samples

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The populations, baseline first."""
        return self._analysis.samples.labels

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of observations in each sample, in the order of `labels`."""
        return self._analysis.samples.sizes

    @property
    def dropped(self) -> int:
        """The number of rows left out of a table for a missing value or group."""
        return self._analysis.samples.dropped

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the basis terms."""
        return self._analysis.basis.terms

    @property
    def automatic(self) -> bool:
        """Whether the basis is the automatic one."""
        return self._analysis.basis.automatic

    @property
    def beta(self) -> Mapping[Label, cp.Expression]:
        """Each population's beta as a cvxpy expression, by label, for writing constraints."""
        return self._analysis.parameters.variables

    @property
    def mean(self) -> Mapping[Label, cp.Expression]:
        """The populations' means as cvxpy expressions, by label, for writing linear constraints."""
        means = [make_quantity(self.labels, "mean", [k]) for k in range(len(self.labels))]
        return ByLabel(self.labels, map(self._analysis.parameters.get_variable, means))

    def cdf(self, label: Label, x: float) -> "cp.Expression":
        """Return a population's CDF at `x` as a cvxpy expression, for writing linear constraints.

        Parameters
        ----------
        label : label
            The population.
        x : float
            The point at which the CDF is taken.

        Returns
        -------
        cvxpy.Expression
            A stand-in for the unknown value. For the fitted value, use `Fit.cdf`.

        Examples
        --------
        >>> model = DRM({"a": range(100), "b": range(20, 120)}, basis="x")
        >>> fit = model.fit([model.cdf("b", 60) == 0.5])
        >>> round(fit.cdf("b", 60), 4)
        0.5
        """
        if not is_finite_number(x):
            raise DRMError(
                f"x must be one finite number, not {format_value(x)}.",
                remedy="For fitted values, use fit.cdf.",
            )
        value = make_quantity(self.labels, "cdf", [find_label_index(self.labels, label)], x)
        return self._analysis.parameters.get_variable(value)

    @property
    def symbols(self) -> Mapping[Label, sympy.ImmutableMatrix]:
        """Each population's beta as a sympy column vector, by label, for writing equations."""
        return self._analysis.parameters.symbols

    def _constraints(self, hypothesis: HypothesisLike) -> Hypothesis:
        """Return a hypothesis in its internal form. Here None means no constraint, and not equality."""
        parameters = self._analysis.parameters
        return (
            make_unrestricted_hypothesis(parameters)
            if hypothesis is None
            else parse_hypothesis(hypothesis, parameters)
        )

    def _front(self, fitted: FitRecord) -> Fit:
        """Return the public `Fit` of a record. A free fit is kept, so all its results share one object."""
        if fitted.hypothesis.is_free:
            return self._free_fits.setdefault(fitted, Fit(fitted))
        return Fit(fitted)

    def _published(self, result: DerivedResult[FitRecord]) -> Any:
        """Return `result` with a `Fit` in front of each of its records."""
        fits = {name: self._front(item) for name, item in vars(result).items() if isinstance(item, FitRecord)}
        return replace(result, **fits)  # type: ignore[type-var]

    def fit(
        self,
        hypothesis: HypothesisLike = None,
        *,
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
        max_boxes: int | None = None,
    ) -> Fit:
        """Maximise the dual empirical likelihood (DEL), freely or under `hypothesis`.

        Parameters
        ----------
        hypothesis : hypothesis, optional
            Text, cvxpy constraints on `beta`, `mean` and `cdf`, sympy relations in `symbols`, a
            `LinearHypothesis`, or a list that mixes them. The default is no constraint.
        engine : {"conic", "conic-full", "newton"}, optional
            The default, "conic", solves a compressed log-sum-exp problem and certifies it on the full data.
        solver : str, optional
            A cvxpy solver for exponential cones, in place of Clarabel.
        tol : float, default 1e-8
            The largest duality gap to accept. It widens only as rounding at large n demands. Under a
            nonlinear equation the gap comes from branch and bound, which stops at 1e-4 whatever `tol` is.
        max_boxes : int, optional
            Under a nonlinear equation, the budget for proving that the optimum is global. The default is
            300,000 boxes, and 0 skips the proof.

        Returns
        -------
        Fit
            The estimates with their standard errors, the maximum with its gap, and the fitted populations.

        Raises
        ------
        SolverError
            If no answer passes its certificate.

        Examples
        --------
        >>> model = DRM({"a": range(100), "b": range(20, 120)}, basis="x")
        >>> fit = model.fit()
        >>> fit.beta["b"].round(3), fit.gap < 1e-8
        (array([0.023]), True)
        >>> model.fit("beta[b] == 0.01").loglik < fit.loglik
        True
        """
        declared = self._constraints(hypothesis)
        options = Options(engine, solver, tol, max_boxes)
        options.require_budget_used(declared)
        fitted = fit_under_hypothesis(self._analysis, declared, options)
        emit_warnings(fitted.warning_notes)
        return self._front(fitted)

    def test(
        self,
        null: HypothesisLike = None,
        *,
        alternative: HypothesisLike = None,
        method: str = "delr",
        calibration: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
        max_boxes: int | None = None,
    ) -> TestResult[Fit]:
        """Test `null`, by default that all the populations are equal.

        Parameters
        ----------
        null : hypothesis, optional
            The null hypothesis, in any form that `fit` takes. If `alternative` has inequalities, the default
            is its boundary, where they all hold with equality.
        alternative : hypothesis, optional
            The constraints that hold even if the null is false, such as an order. The default is none.
        method : {"delr", "wald", "score"}, default "delr"
            The statistic. "delr" is twice the fall in the DEL's maximum that the null causes.
        calibration : {"asymptotic", "rao-scott", "bartlett", "bootstrap", "permutation"}, optional
            How the p-value is found. "asymptotic" uses the chi-square law or, with inequalities, the
            chi-bar-square law. "rao-scott" makes any method robust, and is the default with clusters or
            sampling weights. "bartlett" corrects the DELR test of linear equalities for small samples. By
            default that test gets Bartlett's correction, or permutation if the samples are too small for it,
            unless the basis is named and the samples meet the paper's rule on size.
        n_resamples : int, optional
            The number of bootstrap or permutation resamples. The default is 999.
        rng : int or numpy.random.Generator, optional
            Seeds resampling. Without it, a default permutation and chi-bar-square weights use seed 0.
        n_jobs : int, optional
            The number of joblib workers for resampling. The result does not depend on it.
        engine, solver, tol, max_boxes
            As for `fit`. Resamples go to Newton's method in batches unless an engine is named.

        Returns
        -------
        TestResult
            It has the `statistic`, its `df` and `pvalue`, both fits, and the `notes`.

        Examples
        --------
        >>> model = DRM({"old": [0] * 30 + [1] * 10, "new": [0] * 20 + [1] * 20}, basis="x")
        >>> round(model.test().pvalue, 3)
        0.02
        >>> round(model.test("beta[new] == 0", alternative="beta[new] >= 0").pvalue, 3)
        0.01
        """
        model = self._analysis
        options = Options(engine, solver, tol, max_boxes)
        larger = self._constraints(alternative)
        within = None if larger.is_free else larger
        declared = get_default_null(within, model.parameters) if null is None else self._constraints(null)
        options.require_budget_used(declared)
        settings = Settings(
            method=method,
            calibration=calibration,
            options=options,
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
        )
        result = run_test(model, declared, within, settings)
        emit_warnings(result.fit.warning_notes)
        if within is not None:
            about_order = check_alternative(model, result, within, settings)
            emit_warnings(about_order)
            result = append_notes(result, about_order)
        if result.null_fit is not None:
            emit_warnings(result.null_fit.describe_optimality())
        return self._published(result)

    def pairwise(
        self,
        adjust: str | None = "holm",
        *,
        control: Label = None,
        confidence: float = 0.95,
        method: str = "delr",
        calibration: str | None = None,
        pool: bool | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
    ) -> "pd.DataFrame":
        """Test F[a] == F[b] for each pair of populations, and say how large their difference is.

        Parameters
        ----------
        adjust : {"holm", "bonferroni", "bh", "none"}, default "holm"
            How the p-values allow for the number of pairs. "bh" is Benjamini and Hochberg's rule.
        control : label, optional
            Compare this population with each of the others, and leave out the other pairs.
        confidence : float, default 0.95
            The confidence of each effect size's interval. The intervals are not adjusted.
        pool : bool, optional
            Whether each pair is tested with all the samples, or with its own two alone. A named basis pools
            by default, and the automatic basis never does.
        method, calibration, n_resamples, rng, n_jobs, engine, solver, tol
            As for `test`. Unless an engine is named, the pairs are fitted by Newton's method.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, with the columns `first`, `second`, `statistic`, `df`, `pvalue`,
            `adjusted_pvalue`, `log_pvalue` and `log_adjusted_pvalue`. The effect size `auc` is the chance
            that a value from `second` is larger than one from `first`, with ties counting half. Its interval
            runs from `auc_low` to `auc_high`. The notes are in ``attrs["notes"]``.

        Examples
        --------
        >>> model = DRM({"placebo": [0] * 30 + [1] * 10, "drug": [0] * 20 + [1] * 20}, basis="x")
        >>> model.pairwise(control="placebo")[["second", "pvalue", "auc", "auc_low", "auc_high"]].round(3)
          second  pvalue    auc  auc_low  auc_high
        0   drug    0.02  0.625    0.516     0.723
        """
        settings = Settings(
            method=method,
            calibration=calibration,
            options=Options(engine, solver, tol),
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
        )
        return run_pairwise_tests(
            self._analysis, settings, adjust=adjust, pool=pool, control=control, confidence=confidence
        )

    def compare(
        self,
        pairwise: bool = False,
        *,
        adjust: str | None = "holm",
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
    ) -> "pd.DataFrame":
        """Test equality by DELR and Wald, and by ANOVA or t, Kruskal-Wallis, Anderson-Darling and Cox.

        Parameters
        ----------
        pairwise : bool, default False
            Test each pair of populations, in place of all of them at once.
        adjust : {"holm", "bonferroni", "bh", "none"}, default "holm"
            With `pairwise`, how each test's p-values allow for the number of pairs.
        engine, solver, tol
            As for `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each test, with the columns `test`, `statistic`, `df`, `df_denominator`, `pvalue`,
            `bound`, `log_pvalue` and `note`. A test that does not apply has NaN, with the reason in `note`. A
            p-value beyond the Anderson-Darling table is NaN too, and `bound` holds what is known, such as
            "< 0.001". `pairwise` adds the columns `first`, `second`, `adjusted_pvalue`, `adjusted_bound` and
            `log_adjusted_pvalue`.

        Examples
        --------
        >>> list(DRM([[1, 2, 4, 7], [3, 5, 6, 9]], basis="x").compare()["test"])
        ['DELR', 'Wald', 't', 'Kruskal-Wallis', 'Anderson-Darling', 'Cox']
        """
        from drmcvx.model_selection.classical_tests.comparison import build_comparison_table

        options = Options(engine, solver, tol)
        table = build_comparison_table(self._analysis, pairwise, adjust, options)
        emit_warnings(fit_model(self._analysis, None, options).warning_notes)
        return table

    def rank_bases(
        self,
        bases: Sequence[BasisLike] | Mapping[Label, BasisLike] | None = None,
        *,
        criterion: str = "aic",
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
    ) -> "pd.DataFrame":
        """Fit each of `bases` to these samples, and rank them, best first.

        Parameters
        ----------
        bases : list or mapping, optional
            The bases, or a mapping from name to basis. The default is the automatic basis and some common
            ones that suit the data.
        criterion : {"aic", "bic"}, default "aic"
            The information criterion to rank by.
        engine, solver, tol
            As for `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each basis, with the columns `basis`, `parameters`, `loglik`, `aic`, `bic`, `delta_aic`,
            `delta_bic` and `note`. A basis that cannot be fitted comes last, with the reason in `note`.

        Examples
        --------
        >>> model = DRM([[-1, 0, 0, 1, 2], [-5, -3, 0, 3, 6]], basis="x")
        >>> list(model.rank_bases(["log(x)", "x", "x**2"])["basis"])
        ['x**2', 'x', 'log(x)']
        """
        from drmcvx.model_selection.basis_ranking import rank_bases

        return rank_bases(self._analysis.samples, bases, criterion, Options(engine, solver, tol))

    def goodness_of_fit(
        self,
        *,
        distance: str = "ad",
        n_resamples: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
    ) -> GoodnessOfFit[Fit]:
        """Test that the model holds with this basis, by bootstrap from the free fit. It needs scalar data.

        Parameters
        ----------
        distance : {"ad", "cvm", "ks"}, default "ad"
            Anderson-Darling, Cramer-von Mises or Kolmogorov-Smirnov, between fitted and empirical CDFs.
        n_resamples : int, default 999
            The number of bootstrap resamples.
        rng, n_jobs, engine, solver, tol
            As for `test`.

        Returns
        -------
        GoodnessOfFit
            It has the `statistic` and its `pvalue`. A small p-value says that the basis does not fit.

        Examples
        --------
        A basis of x alone cannot tell a wide population from a narrow one.

        >>> model = DRM([np.linspace(-1, 1, 50), np.linspace(-4, 4, 50)], basis="x")
        >>> model.goodness_of_fit(n_resamples=99, rng=0).pvalue
        0.01
        """
        options = Options(engine, solver, tol)
        result = goodness_of_fit(
            self._analysis, distance, options, n_resamples=n_resamples, rng=rng, n_jobs=n_jobs
        )
        emit_warnings(result.fit.warning_notes)
        return self._published(result)

    def profile_interval(
        self,
        function: object,
        confidence: float = 0.95,
        *,
        side: str = "both",
        engine: str | None = None,
        solver: str | None = None,
        tol: float = DEFAULT_TOLERANCE,
    ) -> Interval:
        """Return the profile-likelihood interval for a quantile, a difference of two, or a linear function.

        Parameters
        ----------
        function : str, cvxpy or sympy expression, or array_like
            Text such as "beta[2, 0] - beta[1, 0]", "mean[b] - mean[a]" or "quantile[a, 0.05]", an expression,
            or coefficients on the stacked beta.
        confidence : float, default 0.95
            The confidence of the interval, or of the limit.
        side : {"both", "lower", "upper"}, default "both"
            "lower" gives (low, inf), and "upper" gives (-inf, high). For a quantile that is a tolerance
            limit, which is corrected for skewness and continuity.
        engine, solver, tol
            As for `fit`. For means, CDFs and quantiles the search uses Newton's method, unless an engine is
            named.

        Returns
        -------
        Interval
            The pair (low, high), which also has `estimate` and `notes`. An end is infinite if separation
            leaves it open, or if the sample is too small to bound a quantile.

        Examples
        --------
        >>> model = DRM({"a": range(100), "b": range(20, 120)}, basis="x")
        >>> low, high = model.profile_interval("mean[b] - mean[a]")
        >>> round(low, 1), round(high, 1)
        (11.9, 27.9)
        """
        return profile_interval(self._analysis, function, confidence, side, Options(engine, solver, tol))

    def problem(self, hypothesis: HypothesisLike = None) -> "cp.Problem":
        """Return the plain cvxpy problem, whose optimal value is the DEL's maximum under `hypothesis`.

        You may add constraints on `beta` to it. After a solve, ``model.beta[label].value`` is the estimate.
        An answer found this way has no certificate.

        If `hypothesis` names means, CDFs or quantiles, the probabilities are variables too. With no basis
        named, the problem is then that of each sample's own empirical likelihood. With a named basis it is a
        convex relaxation. Only the `mean` and `cdf` expressions that `hypothesis` names are tied to it.

        Parameters
        ----------
        hypothesis : hypothesis, optional
            Convex constraints, in any form that `fit` takes. The default is none.

        Returns
        -------
        cvxpy.Problem
            The problem, not yet solved.

        Examples
        --------
        >>> model = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x")
        >>> value = model.problem().solve(solver="CLARABEL")
        >>> bool(abs(value - model.fit().loglik) < 1e-6)
        True
        """
        from drmcvx.estimation.moment_problem import state_moment_problem
        from drmcvx.solving.conic.engine import build_full_problem

        model = self._analysis
        declared = self._constraints(hypothesis)
        if uses_empirical_likelihood(model, declared.linear_constraints):
            return state_empirical_problem(model, declared)
        if declared.moment_constraints is not None:
            return state_moment_problem(model, declared)
        return build_full_problem(model.likelihood, model.parameters.theta, model.region(declared), declared)

    def linearize(self, null: HypothesisLike, at: Fit | ArrayLike | None = None) -> Linearization:
        """Return one round of sequential linearization: g, its Jacobian, and that round's cvxpy problem.

        Parameters
        ----------
        null : hypothesis
            Equations g(beta) = 0, in any form that `fit` takes. Any inequalities are kept as they are.
        at : Fit or array_like, optional
            The point to linearize at: a fit, or the stacked beta, which leaves out the baseline. The default
            is the free fit.

        Returns
        -------
        Linearization
            It has the sympy matrices `equations` and `jacobian`, and the cvxpy `problem`. This is the bare
            method, for study: its answer has no certificate, and repeating it need not settle.

        Examples
        --------
        >>> model = DRM([[1, 2, 4, 7], [3, 5, 6, 9], [2, 3, 8, 8]], basis="x")
        >>> step = model.linearize("beta[1] * beta[2] == 0.1")
        >>> step.jacobian
        Matrix([[beta[2, 0], beta[1, 0]]])
        >>> step.problem.is_dcp()
        True
        """
        declared = self._constraints(null)
        if at is None:
            at = self.fit()
        if isinstance(at, Fit):
            if (at.labels, at.terms) != (self.labels, self.terms):
                raise DRMError(
                    "The fit to linearize at is of another model, so its beta means something else.",
                    remedy="Give a fit with the same labels, baseline and basis.",
                )
            at = np.concatenate([at.beta[label] for label in self.labels[1:]])
        return linearize(self._analysis, declared, at)

    def loglik(self, theta: object, *, order: str = "paper") -> float:
        """Return the DEL at any `theta`.

        Parameters
        ----------
        theta : array_like
            The alphas and betas of all the populations but the baseline.
        order : {"paper", "drmdel", "statsmodels", "sklearn"}, default "paper"
            How `theta` is laid out, as for `verify`.

        Returns
        -------
        float
            The value, which is 0 where all the populations are equal.

        Examples
        --------
        >>> model = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x")
        >>> round(model.loglik([-1, 0.2]), 4)
        0.65
        """
        return evaluate_likelihood(self._analysis, theta, order).value

    def score(self, theta: object, *, order: str = "paper") -> np.ndarray:
        """Return the gradient of the DEL at any `theta`.

        Parameters
        ----------
        theta, order
            As for `loglik`.

        Returns
        -------
        numpy.ndarray
            A vector in the same order as `theta`.

        Examples
        --------
        >>> model = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x")
        >>> np.allclose(model.score([0, 0]), [0, 4.5])
        True
        """
        return evaluate_likelihood(self._analysis, theta, order).gradient

    def hessian(self, theta: object, *, order: str = "paper") -> np.ndarray:
        """Return the Hessian of the DEL at any `theta`.

        Parameters
        ----------
        theta, order
            As for `loglik`.

        Returns
        -------
        numpy.ndarray
            A negative semidefinite matrix in the same order as `theta`.

        Examples
        --------
        >>> model = DRM({"a": [1, 2, 4, 7], "b": [3, 5, 6, 9]}, basis="x")
        >>> model.hessian([0, 0]).round(2)
        array([[ -2.  ,  -9.25],
               [ -9.25, -55.25]])
        """
        return evaluate_likelihood(self._analysis, theta, order).hessian

    def verify(
        self,
        theta: object = None,
        hypothesis: HypothesisLike = None,
        order: str = "paper",
        *,
        statistic: float | None = None,
        atol: float = 1e-4,
        engine: str | None = None,
        max_boxes: int | None = None,
    ) -> Verification[Fit]:
        """Judge someone else's estimate, or statistic, against the certified answer.

        If it is wrong, known error causes are tested, and one is reported if it explains the numbers.

        Parameters
        ----------
        theta : array_like, optional
            Their estimate, for the same basis and baseline.
        hypothesis : hypothesis, optional
            The constraints that they fitted under. None is the free fit.
        order : {"paper", "drmdel", "statsmodels", "sklearn"}, default "paper"
            "paper" is the alphas, then the betas; "drmdel" is (alpha_1, beta_1, alpha_2, ...). The other two
            take logistic regression coefficients, or the fitted object that holds them.
        statistic : float, optional
            Their DELR statistic for `hypothesis` or, without one, for the equality of all populations.
        atol : float, default 1e-4
            The largest error in the DEL that passes. A statistic may be out by twice that.
        engine : {"conic", "conic-full", "newton"}, optional
            How to find the certified answer, as for `fit`.
        max_boxes : int, optional
            The budget of the proof under a nonlinear equation, as for `fit`.

        Returns
        -------
        Verification
            It is true when all agrees. It has the `verdict`, the `causes` of a disagreement, and the
            `differences` in each parameter.

        Examples
        --------
        >>> model = DRM({"a": [1, 2, 3, 5, 8], "b": [2, 4, 7, 9]}, "x")
        >>> model.verify(model.fit().theta).ok
        True
        >>> model.verify(statistic=model.fit().loglik).causes
        ('factor-of-two',)
        """
        declared = parse_beta_hypothesis(self._constraints(hypothesis), self._analysis.parameters)
        options = Options(engine, max_boxes=max_boxes)
        options.require_budget_used(declared)
        check = verify(
            self._analysis, theta, declared, order, statistic=statistic, atol=atol, options=options
        )
        return self._published(check)


def analysis_of(model: DRM) -> Model:
    """Return the record behind a model, for the rest of the package."""
    return model._analysis
