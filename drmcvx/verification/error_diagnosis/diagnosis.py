"""Diagnosis of an estimate that does not maximise the DEL.

An error cause is a known mistake, such as a flipped sign or early stopping. Each other module of this package
tests one family of causes, and this module sets the order of the tests.
"""

from collections.abc import Iterable

import numpy as np

from drmcvx.solving.options import Options
from drmcvx.verification.error_diagnosis.constraints import diagnose_constraints
from drmcvx.verification.error_diagnosis.conventions import diagnose_conventions
from drmcvx.verification.error_diagnosis.early_stopping import diagnose_newton_early_stop, diagnose_stall
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause
from drmcvx.verification.error_diagnosis.ridge import diagnose_ridge, get_declared_strength
from drmcvx.verification.error_diagnosis.rounding import diagnose_rounding
from drmcvx.verification.layouts import parse_parameters
from drmcvx.verification.target import Estimate


def diagnose_estimate(estimate: Estimate, theta: object, order: str, options: Options) -> list[ErrorCause]:
    """Return the error causes that explain `estimate`, which was given as `theta` in this `order`.

    Rounding is tested first, since the program may then be correct. Next are the causes that predict the
    estimate exactly. A ridge penalty and a stalled solver predict it less precisely, and are tested only if
    no other cause matches.

    Two causes can give the same estimate, and then both are returned. For two populations, for example,
    changing the baseline flips every sign.
    """
    table = parse_parameters(estimate.fit.model, theta, order)
    error_causes = diagnose_rounding(estimate, table)
    if not error_causes:
        error_causes = [
            *diagnose_conventions(estimate, table, theta, order),
            *diagnose_constraints(estimate, options),
            *diagnose_newton_early_stop(estimate),
        ]
    if not error_causes:
        with np.errstate(all="ignore"):  # A diverged estimate may overflow, and then matches no penalty.
            error_causes = diagnose_ridge(estimate, theta)
    # A penalty holds the flat directions at zero too.
    if not error_causes and get_declared_strength(theta) == 0:
        error_causes = diagnose_stall(estimate)
    return deduplicate_by_kind(error_causes)


def deduplicate_by_kind(error_causes: Iterable[ErrorCause]) -> list[ErrorCause]:
    """Return the first error cause of each kind."""
    first_by_kind: dict[str, ErrorCause] = {}
    for error_cause in error_causes:
        first_by_kind.setdefault(error_cause.note.kind, error_cause)
    return list(first_by_kind.values())
