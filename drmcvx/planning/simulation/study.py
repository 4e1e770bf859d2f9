"""`simulate`: the level and power of tests, all on the same draws."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.estimation.fit_record import make_read_only
from drmcvx.inference.ordering import get_default_null
from drmcvx.inference.resampling import replicates
from drmcvx.inference.resampling.calibration import check_resampling
from drmcvx.inference.settings import (
    ASYMPTOTIC_CALIBRATIONS,
    METHODS,
    get_default_calibration,
    resolve_calibration,
)
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE
from drmcvx.model_selection.classical_tests.batches import TITLES as COMPETITOR_TITLES
from drmcvx.planning.baselines.scipy_distributions import ScipyDistributions
from drmcvx.planning.design import Design
from drmcvx.planning.simulation.automatic import AutomaticTests
from drmcvx.planning.simulation.generators import DataGenerator, ReplicateData
from drmcvx.planning.simulation.methods import (
    TITLES,
    find_compared_samples,
    make_null_distribution,
    parse_method_names,
)
from drmcvx.planning.simulation.prototype import Declared, Prototype
from drmcvx.planning.simulation.results import MethodResults, Study
from drmcvx.planning.simulation.worker import NAIVE, Worker
from drmcvx.solving.options import Options
from drmcvx.utils.formatting import format_count
from drmcvx.utils.messages import format_option, join_messages, make_dual_message
from drmcvx.utils.notes import Note, emit_warnings, make_warning
from drmcvx.utils.type_aliases import BasisLike, PerPopulation, Seed
from drmcvx.utils.validation import check_count

SLOW_PIECE_LENGTH = 5
"""Replicates per task when each is slow. Short tasks keep progress and Ctrl-C responsive."""


def simulate(
    populations: ScipyDistributions | Design,
    sizes: PerPopulation,
    basis: BasisLike | None = None,
    null: Declared = None,
    *,
    alternative: Declared = None,
    methods: str | Sequence[str] = "delr",
    shift: PerPopulation | None = None,
    cluster_size: ArrayLike | None = None,
    correlation: float | None = None,
    spanning: bool | None = None,
    calibration: str | None = None,
    n_resamples: int | None = None,
    n_replicates: int = 10_000,
    rng: Seed = None,
    n_jobs: int | None = None,
    engine: str | None = None,
    solver: str | None = None,
    tol: float = DEFAULT_TOLERANCE,
) -> Study:
    """Draw many data sets and test `null` on each, to find the level or the power of tests.

    Parameters
    ----------
    populations : sequence or mapping of SciPy distributions, or Design
        Baseline first. A `Design` from a weighted pilot study draws sampling weights like the pilot's, and
        the tests use them. Distributions are frozen (multivariate ones too) or of the newer kind, such as
        ``stats.Normal()``. They need not follow the model.
    sizes : sequence or mapping of int
        n_k. A `Design` also takes a total, which it splits by its proportions.
    basis : str, sympy expressions or callable
        As for `DRM`. The default is "auto" or, for a `Design`, its own. Each data set gets its own normal
        scores and its own degree.
    null, alternative : optional
        As for `DRM.test`, with the same default null. For cvxpy constraints,
        give a function of beta, such as ``lambda beta: [2 * beta[1] == beta[2]]``.
    methods : str or sequence of str
        Among "delr", "wald", "score", "anova", "kruskal-wallis", "anderson-darling" and "cox", or "all"
        for those that suit the hypothesis. The last four need a null that makes one set of populations
        equal, and use those samples alone. With clusters or sampling weights they are refused, and "naive"
        is the DELR test with no design effect.
    shift : array_like or mapping, optional
        For a `Design`: draw from beta + shift.
    cluster_size : int or sequence of int, optional
        Draw clustered data, in clusters of these sizes in turn. The last is cut short if need be.
    correlation : float, optional
        Between the normal scores of two members of a cluster. Each population keeps its distribution.
    spanning : bool, optional
        Whether each cluster holds all the populations, in proportion, or lies in one sample (the default).
        A `Design` from a clustered pilot repeats the pilot's clusters unless this or `cluster_size` is
        given, and has its correlation unless that is.
    calibration : {"asymptotic", "rao-scott", "bartlett", "bootstrap", "permutation"}
        As for `DRM.test`. It is for the first three methods, with `n_resamples` within each replicate.
    n_resamples : int, optional
        The number of resamples within each replicate, for a bootstrap or permutation test.
    n_replicates : int, default 10000
        The number of data sets to simulate.
    rng : int or numpy.random.Generator, optional
        The draws depend on this, the populations, the sizes and the clusters, and on nothing else.
    n_jobs : int, optional
        joblib workers. Results do not depend on it.
    engine, solver, tol
        As for `DRM.fit`. Unless an engine or solver is named, linear hypotheses go to Newton's method in
        batches, and a replicate that it cannot certify goes to the conic engine.

    Returns
    -------
    Study
        With `statistics`, `pvalues`, `rejection_rate(level)` and `summary()`. After Ctrl-C it holds the
        replicates finished by then.

    Warns
    -----
    DRMWarning
        If the run is interrupted, or a test gives no answer in some of the replicates.

    Examples
    --------
    >>> from scipy import stats
    >>> populations = [stats.norm(0, 2), stats.norm(0, 1)]
    >>> study = simulate(populations, [30, 40], "x, x**2", methods=["delr", "anova"], n_replicates=400, rng=0)
    >>> study.statistics.shape, study.df
    ((400,), 2)
    >>> study.rejection_rate(0.05) > 0.9, study["anova"].rejection_rate(0.05) < 0.15
    (True, True)
    """
    check_count("n_replicates", n_replicates)
    options = Options(engine, solver, tol)
    source = DataGenerator(
        populations, sizes, shift=shift, cluster_size=cluster_size, correlation=correlation, spanning=spanning
    )
    prototype = Prototype(source, basis)
    is_default = calibration is None
    calibration, n_resamples = resolve_calibration(
        calibration, n_resamples, get_default_calibration(prototype.as_sampled)
    )
    worker = _make_worker(
        prototype,
        null,
        alternative,
        methods,
        options,
        calibration=calibration,
        n_resamples=n_resamples,
        is_default=is_default,
    )
    unused = _check_unused_options(worker, prototype, spanning)
    emit_warnings(unused)  # Before the run, which may be long.

    chunk = replicates.compute_chunk_length(sum(source.sizes) * prototype.model.samples.dimension)
    draws = ReplicateData(source, replicates.draw_entropy(rng), chunk)

    def make_task(chunk_index: int, rows: slice) -> replicates.Task:
        data_sets = draws.get_data_sets(chunk_index, rows)
        return partial(worker, *data_sets)

    pieces = replicates.iter_pieces(n_replicates, chunk, chunk if worker.is_fast else SLOW_PIECE_LENGTH)
    records = replicates.run_tasks(make_task, pieces, n_replicates, n_jobs=n_jobs, title="simulate")

    tests = worker.model_tests
    if tests.corrected:
        calibration = "bartlett"
    if records["permuted"].any():
        calibration = "permutation" if records["permuted"].all() else f"{calibration}, permutation"
    study = Study(
        terms=prototype.model.basis.terms,
        null=tests.null.text,
        alternative=None if tests.alternative is None else tests.alternative.text,
        calibration=calibration,
        n_resamples=n_resamples if worker.uses_resampling else None,
        separated=make_read_only(records["separated"].copy()),
        n_single=int(records["fitted_alone"].sum()),
        _results={
            method: _extract_method_results(worker, method, records, draws) for method in worker.methods
        },
        _draws=draws,
        _notes=(
            *unused,
            *prototype.notes,
            *replicates.make_interruption_notes(len(records), n_replicates, "replicates"),
            *_make_pilot_notes(source),
            *_make_design_notes(worker, source),
            *_make_fit_notes(worker, records),
            *_make_automatic_basis_notes(worker),
        ),
    )
    emit_warnings(note for note in study.notes if note not in unused)
    return study


def _make_worker(
    prototype: Prototype,
    declared_null: Declared,
    declared_alternative: Declared,
    methods: str | Sequence[str],
    options: Options,
    *,
    calibration: str,
    n_resamples: int,
    is_default: bool,
) -> Worker:
    """Check the hypotheses and the methods on the `prototype`, and return the tests, ready to run."""
    alternative = None if declared_alternative is None else prototype.parse_hypothesis(declared_alternative)
    if alternative is not None and alternative.is_free:
        alternative = None
    if declared_null is None:
        null = get_default_null(alternative, prototype.parameters)
    else:
        null = prototype.parse_hypothesis(declared_null)
    null.require_restriction()
    if calibration not in ASYMPTOTIC_CALIBRATIONS:
        check_resampling(prototype.as_sampled, null, alternative, calibration, n_resamples)
    compared = find_compared_samples(prototype, null)
    names = parse_method_names(
        methods,
        delr_only=alternative is not None or null.has_inequalities or calibration == "bartlett",
        comparable=len(compared) > 0,
        clustered=prototype.as_sampled.samples.has_survey_design,
    )
    model_methods = [name for name in names if name in METHODS]
    model_tests = prototype.make_tests(
        null, alternative, model_methods, options, calibration, is_default=is_default
    )
    naive_test = None
    if NAIVE in names:
        naive_test = prototype.make_tests(null, alternative, ["delr"], options, "asymptotic")
    return Worker(
        methods=names,
        model_tests=model_tests,
        naive_test=naive_test,
        compared=compared,
        calibration=calibration,
        n_resamples=n_resamples,
    )


def _extract_method_results(
    worker: Worker, method: str, records: np.ndarray, draws: ReplicateData
) -> MethodResults:
    """Extract one method's column of `records`. It is copied, as a view would keep `records` in memory."""
    column = worker.methods.index(method)
    statistics = make_read_only(records["statistics"][:, column].copy())
    return MethodResults(
        statistics=statistics,
        pvalues=make_read_only(records["pvalues"][:, column].copy()),
        null_distribution=make_null_distribution(worker, method),
        notes=tuple(_make_failure_notes(worker, method, statistics, draws)),
    )


def _make_failure_notes(
    worker: Worker, method: str, statistics: np.ndarray, draws: ReplicateData
) -> list[Note]:
    """Return a note with the number of replicates in which `method` failed, and the first error."""
    failed = np.flatnonzero(np.isnan(statistics))
    if not len(failed):
        return []
    first = int(failed[0])
    reason = worker.bind_weights(draws.get_weights(first)).explain_failure(
        method, draws.get_pooled_values(first)
    )
    if len(failed) < len(statistics):
        summary = (
            f"{TITLES[method]} gave no answer in {len(failed):,} of {len(statistics):,} replicates, which "
            f"count as not rejecting. The first is replicate {first}:"
        )
    else:
        summary = f"{TITLES[method]} gave no answer in any replicate."
        if method in COMPETITOR_TITLES:  # An inapplicable classical test needs no warning.
            return [Note("failed-replicates", join_messages([summary, reason]))]
    return [make_warning("failed-replicates", join_messages([summary, reason]))]


def _check_unused_options(worker: Worker, prototype: Prototype, spanning: bool | None) -> list[Note]:
    """Return a warning for each option that was given, but has no effect on this study."""
    notes = []
    if spanning is not None and prototype.cluster is None:
        message = format_option("spanning", False) + " has no effect, since no clusters are drawn."
        notes.append(make_warning("unused-option", message))
    has_calibration = worker.calibration != get_default_calibration(prototype.as_sampled)
    has_unused_alternative = worker.model_tests.alternative is not None and NAIVE not in worker.methods
    if not worker.model_tests.methods and (has_calibration or has_unused_alternative):
        cause = (
            format_option("calibration")
            + " and "
            + format_option("alternative")
            + " are for delr, wald and score, so here they have no effect."
        )
        notes.append(make_warning("unused-option", cause))
    return notes


def _make_pilot_notes(source: DataGenerator) -> list[Note]:
    """Return a note on what a rejection rate means, if the populations are fitted to a pilot study."""
    if source.plan is None or source.plan.pilot is None:
        return []
    pilot = source.plan.pilot
    is_free = pilot.hypothesis.is_free
    fit_name = "fit" if is_free else "null fit"
    rate_name = "power" if is_free else "level, or with a shift the power,"
    size_text = format_count(sum(pilot.model.samples.sizes), "observation")
    cause = (
        f"The populations are the {fit_name} to a pilot study of {size_text}. A rejection rate is the "
        f"{rate_name} if the pilot's estimates were the truth: it ignores their sampling error."
    )
    planner = make_dual_message("Design.sample_size", "drmcvx sample-size")
    remedy = "To plan a study, use " + planner + ", which allows for that error."
    return [Note("pilot-populations", cause, remedy=remedy)]


def _make_design_notes(worker: Worker, source: DataGenerator) -> list[Note]:
    """Return notes on how the clusters and the weights of the data are treated."""
    notes = []
    cause: str
    if NAIVE in worker.methods:
        notes.append(Note("design-ignored", "Naive is the DELR test with no design effect."))
    elif (source.clusters is not None or source.weight_profiles) and worker.calibration == "asymptotic":
        cause = (
            "The p-values ignore the design effect, because of "
            + format_option("calibration", "asymptotic")
            + "."
        )
        notes.append(Note("design-ignored", cause))
    if source.pilot is not None and source.pilot.cluster is not None:
        cause = (
            "The clusters and their correlation are the pilot's unless given. Tied values make the "
            "estimated correlation too low, and a simulated cluster shifts all its populations alike, so "
            "real clusters may cost more power."
        )
        notes.append(Note("pilot-clusters", cause))
    if source.pilot is not None and source.pilot.strata is not None:
        cause = "The draws have no strata, so a study stratified like the pilot may have more power."
        notes.append(Note("pilot-strata", cause))
    return notes


def _make_automatic_basis_notes(worker: Worker) -> list[Note]:
    """Return notes on how the tests of the automatic basis differ from those of a named one."""
    tests = worker.model_tests
    if not isinstance(tests, AutomaticTests):
        return []
    notes = []
    if tests.combined and tests.methods:
        cause = (
            "Each p-value combines the tests at every degree of the automatic basis. The statistic that is "
            "kept is that of the highest degree."
        )
        notes.append(Note("combined-degrees", cause))
    if tests.corrected and len(tests.methods) > 1:
        notes.append(Note("uncorrected-methods", "Bartlett's correction applies to DELR alone."))
    return notes


def _make_fit_notes(worker: Worker, records: np.ndarray) -> list[Note]:
    """Return notes on replicates and resamples that were separated, failed or only locally optimal."""
    notes = []
    if records["separated"].any():
        single_test = make_dual_message("DRM.test", "drmcvx test")
        cause = (
            "Where samples are separated, the DEL has no maximum, and DELR uses its supremum, as "
            + single_test
            + " does."
        )
        notes.append(Note("separated-replicates", cause))
    if worker.model_tests.null.nonlinear is not None:
        notes.append(
            Note(
                "unproved-optimum",
                "The null is not convex. Each replicate takes the best local optimum from several starts, "
                "and skips the proof that it is global.",
            )
        )
    separated_count = records["separated_resamples"].sum()
    failed_count = records["failed_resamples"].sum()
    if separated_count or failed_count:
        summary = (
            f"Of {len(records) * worker.n_resamples:,} resamples, {separated_count:,} were separated and "
            f"{failed_count:,} gave no statistic. One with no statistic counts as extreme, which can only "
            "raise a p-value."
        )
        notes.append(Note("failed-resamples", summary))
    return notes
