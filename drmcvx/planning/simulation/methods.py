"""The tests that a study can run: their names, applicability and null distributions."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.settings import METHODS
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.model_selection.classical_tests.batches import TITLES as COMPETITOR_TITLES
from drmcvx.planning.baselines.scipy_distributions import ScipyDistribution
from drmcvx.planning.simulation.prototype import Prototype
from drmcvx.planning.simulation.worker import NAIVE, Worker
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_choice

TITLES = {"delr": "DELR", "wald": "Wald", "score": "Score", **COMPETITOR_TITLES, NAIVE: "Naive"}

_RANK_TOLERANCE = 1e-10
"""Roundoff error in a unit inequality row that lies in the row space of the equalities."""


class MethodNullDistribution(NamedTuple):
    """A statistic's degrees of freedom, and its null distribution if it has one that SciPy knows."""

    df: int | None
    distribution: ScipyDistribution | None


def find_compared_samples(prototype: Prototype, null: Hypothesis) -> tuple[int, ...]:
    """Return the samples that the classical tests compare, or () if they cannot test `null`."""
    classes = find_equivalence_classes(prototype.parameters, null)
    if classes is None or prototype.model.samples.dimension > 1:
        return ()
    shared_classes = np.flatnonzero(np.bincount(classes) > 1)
    if len(shared_classes) != 1:
        return ()
    return tuple(np.flatnonzero(classes == shared_classes[0]).tolist())


def parse_method_names(
    methods: Any, *, delr_only: bool, comparable: bool, clustered: bool
) -> tuple[str, ...]:
    """Check the user's `methods` and return their names. "all" stands for every test that applies.

    `delr_only` means that the Wald and score tests do not apply, and `comparable` that the classical tests
    do.
    """
    given = [methods] if isinstance(methods, str) or not np.iterable(methods) else list(methods)
    names = [name.lower() if isinstance(name, str) else name for name in given]
    if names == ["all"]:
        model_methods = ("delr",) if delr_only else METHODS
        if clustered:
            return (*model_methods, NAIVE)
        return (*model_methods, *COMPETITOR_TITLES) if comparable else model_methods
    if not names:
        _check_method(names, comparable=comparable, clustered=clustered)  # Raises for an empty list.
    for name in names:
        _check_method(name, comparable=comparable, clustered=clustered)
    return tuple(dict.fromkeys(map(str, names)))


def _check_method(name: object, *, comparable: bool, clustered: bool) -> None:
    check_choice("A method", name, tuple(TITLES))
    if name == NAIVE and not clustered:
        raise DRMError("The naive test ignores clusters, and there are none.", remedy="Use 'delr'.")
    if name not in COMPETITOR_TITLES:
        return
    title = TITLES[str(name)]
    if clustered:
        raise DRMError(
            f"The {title} test has no form for clustered or weighted data.",
            remedy="To see what ignoring the design effect does, use the method 'naive'.",
        )
    if not comparable:
        raise DRMError(
            f"The {title} test is for scalar data, and a null that makes one set of populations equal, such "
            "as F[a] == F[b] == F[c].",
            remedy="Leave it out of " + format_option("methods") + ".",
        )


def make_null_distribution(worker: Worker, method: str) -> MethodNullDistribution:
    """Return the null distribution for `method`. For a chi-bar-square distribution, `df` is the largest."""
    tests = worker.model_tests
    compared_count = len(worker.compared)
    if method == "anderson-darling":
        return MethodNullDistribution(None, None)
    if method == "anova":
        observation_count = sum(tests.sizes[k] for k in worker.compared)
        return MethodNullDistribution(
            compared_count - 1, stats.f(compared_count - 1, observation_count - compared_count)
        )
    if method in COMPETITOR_TITLES:
        return MethodNullDistribution(compared_count - 1, stats.chi2(compared_count - 1))
    if tests.null.has_inequalities:
        region = tests.batches.null_region
        max_binding_count = int(np.linalg.matrix_rank(region.A_ineq @ region.null_space, tol=_RANK_TOLERANCE))
        return MethodNullDistribution(tests.df + max_binding_count, None)
    is_one_sided = len(tests.batches.larger_region.b_ineq) > 0
    if is_one_sided or (worker.calibration != "asymptotic" and method != NAIVE):
        return MethodNullDistribution(tests.df, None)
    return MethodNullDistribution(tests.df, stats.chi2(tests.df))
