"""Comparison of another program's estimate or statistic with the certified result.

Each gets a `_CheckResult`: whether it agrees, a message, and any error causes that explain a disagreement.
Under a nonlinear null whose maximum is not proved global, the messages state only what is known: a lower
value is certainly not the maximum, but an equal one may not be either.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.nested import NestedFits
from drmcvx.inference.null_distribution import get_null_distribution
from drmcvx.inference.statistics import compute_delr_statistic
from drmcvx.language.hypothesis import Hypothesis, parse_beta_hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.notes import Note, emit_warnings
from drmcvx.utils.validation import check_positive, is_finite_number, make_argument_error
from drmcvx.verification import layouts
from drmcvx.verification.differences import compute_differences, describe_mismatch
from drmcvx.verification.error_diagnosis.conventions import find_passing_order
from drmcvx.verification.error_diagnosis.diagnosis import deduplicate_by_kind, diagnose_estimate
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause, is_explained
from drmcvx.verification.error_diagnosis.ridge import get_declared_strength
from drmcvx.verification.error_diagnosis.statistic import diagnose_statistic
from drmcvx.verification.result import LogPvalues, Verification
from drmcvx.verification.target import Estimate, EstimateMetrics, Target

NOT_PROVED_GLOBAL = "which is not proved to be the global one"

UNEXPLAINED_STATISTIC_NOTE = Note(
    "unexplained",
    "None of the usual slips explains this statistic.",
    remedy="Verify each of the estimates behind it: the free one, and the one under the null.",
)

ROBUST_PVALUE_NOTE = Note(
    "robust-p-value",
    "With clusters, strata or sampling weights the statistic is not chi-square, so the p-values have the "
    "Rao-Scott correction.",
)


class _CheckResult(NamedTuple):
    """The result of checking an estimate or a statistic. An inconclusive one may still be correct."""

    ok: bool
    message: str
    error_causes: Sequence[ErrorCause] = ()
    is_conclusive: bool = True


def verify(
    model: Model,
    theta: object,
    hypothesis: Hypothesis,
    order: str,
    *,
    statistic: float | None,
    atol: float,
    options: Options,
) -> Verification[FitRecord]:
    """Verify their `theta`, their `statistic`, or both. See `DRM.verify`."""
    if model.basis.automatic:
        raise DRMError(
            "verify requires the basis that the other program used, and this model has the automatic basis.",
            remedy="Name it, with its terms in the same order, as in "
            + format_option("basis", "x, log(x)")
            + ".",
        )
    if theta is None and statistic is None:
        raise DRMError(
            "theta and statistic are both None, so there is nothing to verify.",
            remedy="Give an estimate, a statistic, or both.",
        )
    check_positive("atol", atol)
    if statistic is not None and not is_finite_number(statistic):
        raise make_argument_error("statistic", "a finite number", statistic)
    their_theta = None if theta is None else layouts.parse_parameters(model, theta, order).theta

    free_fit = fit_model(model, None, options)
    emit_warnings(free_fit.warning_notes)
    fit = fit_model(model, hypothesis, options)
    verifier = _Verifier(Target(fit, atol), free_fit, options)
    estimate = None if their_theta is None else Estimate(verifier.target, their_theta)
    failed_estimate = estimate if estimate is not None and not estimate.ok else None

    results = []
    their_statistic = math.nan
    if estimate is not None:
        results.append(verifier.check_estimate(estimate, theta, order))
        their_statistic = verifier.compute_statistic(estimate.state.value)
    if statistic is not None:
        results.append(verifier.check_statistic(float(statistic), estimate))
        if estimate is None:
            their_statistic = float(statistic)

    error_causes = deduplicate_by_kind(
        error_cause for result in results for error_cause in result.error_causes
    )
    notes = list(dict.fromkeys(error_cause.note for result in results for error_cause in result.error_causes))
    if failed_estimate is not None and not results[0].error_causes:
        notes.insert(0, verifier.make_unexplained_note(failed_estimate, theta, statistic))
    elif not error_causes and any(result.is_conclusive and not result.ok for result in results):
        notes.append(UNEXPLAINED_STATISTIC_NOTE)
    test = verifier.compute_pvalues(their_statistic)
    metrics = EstimateMetrics() if estimate is None else estimate.compute_metrics()
    return Verification(
        ok=all(result.ok for result in results),
        verdict=_format_verdict(results),
        causes=tuple(error_cause.note.kind for error_cause in error_causes),
        **metrics._asdict(),
        statistic=their_statistic,
        pvalue=math.exp(test.log_pvalues.theirs),
        certified_statistic=verifier.certified_statistic,
        certified_pvalue=math.exp(test.log_pvalues.certified),
        df=test.df,
        passes_as=None if failed_estimate is None else find_passing_order(failed_estimate, theta, order),
        fit=fit,
        _differences=tuple(compute_differences(fit, free_fit, their_theta)),
        _mismatch=None if failed_estimate is None else describe_mismatch(failed_estimate),
        _log_pvalues=test.log_pvalues,
        _notes=(*notes, *test.notes),
    )


def _format_verdict(results: list[_CheckResult]) -> str:
    """Join the messages of `results`, after a one-word summary."""
    if all(result.ok for result in results):
        summary = "Agrees"
    elif all(result.ok or not result.is_conclusive for result in results):
        summary = "Undecided"
    else:
        summary = "Disagrees"
    messages = []
    for result in results:
        messages.append(result.message)
        if result.error_causes:
            names = ", or by ".join(error_cause.name for error_cause in result.error_causes)
            messages.append(f"That is explained by {names}.")
    text = " ".join(messages)
    return f"{summary}: {text[0].lower()}{text[1:]}"


class _TestSummary(NamedTuple):
    df: int
    log_pvalues: LogPvalues
    notes: Sequence[Note] = ()


class _Verifier:
    """Compares their numbers with the `target`, fitted under their hypothesis, and with the `free_fit`."""

    def __init__(self, target: Target, free_fit: FitRecord, options: Options) -> None:
        self.target = target
        self.fit = target.fit
        self.free_fit = free_fit
        self.options = options
        if self.fit.hypothesis.is_free:
            self.certified_statistic = 2 * max(free_fit.loglik, 0.0)
        else:
            self.certified_statistic = compute_delr_statistic(free_fit, self.fit)

    def compute_statistic(self, loglik: float) -> float:
        """Return the statistic that an estimate with this DEL implies. Equal populations have DEL 0."""
        return 2 * loglik if self.fit.hypothesis.is_free else 2 * (self.free_fit.loglik - loglik)

    def check_estimate(self, estimate: Estimate, theta: object, order: str) -> _CheckResult:
        """Check `estimate`, which was given as `theta` in this `order`."""
        if self.fit.local:
            maximum = "best local maximum found"
        elif self.fit.separated:
            maximum = "certified supremum"
        else:
            maximum = "certified maximum"
        if estimate.ok:
            return _CheckResult(True, self._describe_agreement(estimate, maximum))

        if estimate.feasible and estimate.shortfall >= 0:
            message = f"The estimate is {estimate.shortfall:.4g} below the {maximum} of the DEL."
        else:
            message = (
                f"The estimate breaks the hypothesis, by {estimate.violation:.3g}. The nearest point found "
                f"to meet it is {estimate.projection.distance:.3g} standard errors away."
            )
        return _CheckResult(False, message, diagnose_estimate(estimate, theta, order, self.options))

    def _describe_agreement(self, estimate: Estimate, maximum: str) -> str:
        if estimate.exceeds_our_fit:
            return f"The estimate meets the null and beats our fit by {-estimate.shortfall:.4g}: prefer it."
        if self.fit.local:
            return f"The estimate reaches the {maximum}, {NOT_PROVED_GLOBAL}."
        # The maximum may lie above our own value by the gap, which a bound on a nonlinear null leaves wider.
        error_bound = max(self.target.atol, estimate.shortfall + self.fit.gap)
        bound_text = f"{error_bound:g}" if error_bound == self.target.atol else f"{_round_up(error_bound):g}"
        return f"The estimate reaches the {maximum}, to within {bound_text} in the DEL."

    def check_statistic(self, reported: float, estimate: Estimate | None) -> _CheckResult:
        """Check a `reported` statistic. Their `estimate`, if given, may have a higher DEL than our fit."""
        tolerance = 2 * self.target.atol
        # The correct statistic lies in [lower, upper]. The bounds differ only under a nonlinear null.
        upper = self.certified_statistic
        lower = upper
        if self.fit.hypothesis.nonlinear is not None:
            lower = max(upper - 2 * self.fit.gap, 0.0)
        if estimate is not None and estimate.exceeds_our_fit:
            upper = self.compute_statistic(estimate.state_on_null.value)
            lower = min(lower, upper)
        subject = f"The claimed statistic, {reported:.10g},"
        is_in_range = lower - tolerance <= reported <= upper + tolerance

        if not self.fit.local:
            if max(abs(reported - lower), abs(reported - upper)) <= tolerance:
                return _CheckResult(True, f"{subject} is right.")
            if is_in_range:
                message = f"{subject} agrees with the proved range, {lower:.6f} to {upper:.6f}."
                return _CheckResult(True, message)
            error_causes = self._diagnose_statistic(reported, upper, estimate)
            return _CheckResult(False, f"{subject} should be {upper:.6f}.", error_causes)
        if abs(reported - upper) <= tolerance:
            message = f"{subject} belongs to the best local maximum found, {NOT_PROVED_GLOBAL}."
            return _CheckResult(True, message)
        error_causes = self._diagnose_statistic(reported, upper, estimate)
        if not is_in_range:
            message = f"{subject} should lie between {lower:.6f} and {upper:.6f}."
            return _CheckResult(False, message, error_causes)
        message = (
            f"{subject} is below the {upper:.6f} of the best local maximum found, but is not ruled out. "
            "Only an estimate that attains it can confirm it."
        )
        return _CheckResult(False, message, error_causes, is_conclusive=False)

    def _diagnose_statistic(
        self, reported: float, expected: float, estimate: Estimate | None
    ) -> list[ErrorCause]:
        """Return the error causes of `reported`, or none if it is implied by an incorrect estimate."""
        if estimate is not None and self._is_implied_by(reported, estimate):
            return []
        error_causes = diagnose_statistic(reported, expected, self.target, self.free_fit, self.options)
        # The estimate and the statistic may have independent errors.
        if not error_causes and estimate is not None and not estimate.ok:
            implied = self.compute_statistic(estimate.state.value)
            error_causes = diagnose_statistic(reported, implied, self.target, self.free_fit, self.options)
        return error_causes

    def _is_implied_by(self, reported: float, estimate: Estimate) -> bool:
        """Return whether `reported` is the statistic of the correct DEL at their incorrect `estimate`."""
        implied = self.compute_statistic(estimate.state.value)
        return not estimate.ok and abs(reported - implied) <= 2 * self.target.atol

    def make_unexplained_note(self, estimate: Estimate, theta: object, reported: float | None) -> Note:
        """Return the note for an incorrect estimate with no diagnosed cause, with what to check next."""
        cause = "None of the usual slips explains this estimate."
        if not is_explained(estimate.projection.distance, estimate.error):
            remedy = "Check that both programs have the same constraints, baseline and order of terms."
        elif get_declared_strength(theta) > 0:
            cause += " It was fitted with a penalty, but is not the maximum with a ridge penalty either."
            remedy = "Give scikit-learn alpha=0, a smaller tol and a larger max_iter."
        elif reported is not None and self._is_implied_by(reported, estimate):
            cause += " The claimed statistic follows from it, so the program computes the DEL correctly."
            remedy = "Look at the optimiser: its gradient, its stopping rule and any penalty."
        else:
            cause += " Either the optimiser has not converged, or it maximises another function."
            remedy = (
                f"At this estimate the DEL is {estimate.state.value:.6f}. If the program finds the same, "
                "look at its gradient and stopping rule. If not, compare the data, the basis and the formula."
            ) + make_dual_message(
                " model.score and model.hessian give the right derivatives at any theta.", ""
            )
        return Note("unexplained", cause, remedy=remedy)

    def compute_pvalues(self, their_statistic: float) -> _TestSummary:
        """Return the p-values of their statistic and of ours, under the statistic's limiting distribution."""
        model = self.fit.model
        null_fit = self.fit
        if null_fit.hypothesis.is_free:
            null_fit = fit_model(model, parse_beta_hypothesis(None, model.parameters), self.options)
        null = null_fit.hypothesis
        if null.has_inequalities:
            remedy = "For one, use " + make_dual_message("model.test", "drmcvx test") + "."
            note = Note("no-p-value", "Under inequalities, no p-value is given here.", remedy=remedy)
            return _TestSummary(null.df, LogPvalues(), [note])
        try:
            distribution = get_null_distribution(
                NestedFits.from_beta_fits(self.free_fit, null_fit), robust=model.samples.has_survey_design
            )
        except DRMError as error:
            note = Note("no-p-value", "There is no p-value. " + error.cause, remedy=error.remedy)
            return _TestSummary(null.df, LogPvalues(), [note])

        log_pvalues = LogPvalues(
            distribution.compute_log_tail(their_statistic),
            distribution.compute_log_tail(self.certified_statistic),
        )
        return _TestSummary(
            distribution.df, log_pvalues, [ROBUST_PVALUE_NOTE] if model.samples.has_survey_design else []
        )


def _round_up(bound: float) -> float:
    """Return a positive `bound`, rounded up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return math.ceil(bound / unit) * unit
