"""The summary of a fit, and the data fields that all results derived from a fit share."""

import math
from dataclasses import asdict

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.empirical_fit import EmpiricalFitRecord
from drmcvx.estimation.fit_record import Coefficients, FitRecord
from drmcvx.language.formulas import HypothesisText
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    format_sizes,
    make_attribute_fields,
    make_display_field,
    truncate_text,
)
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import Label

MIN_DISPLAYED_GAP = 1e-9
"""A smaller gap is displayed as this value, since its digits differ from machine to machine."""

MAX_EXPRESSION_LENGTH = 300
"""A hypothesis or an expression is truncated to this many characters on a page."""


class FitResultBase(Result):
    """`Fit`, or a result that has one. They all have these attributes, and these keys in their JSON."""

    @property
    def _fitted(self) -> FitRecord:
        raise NotImplementedError

    @property
    def labels(self) -> tuple[Label, ...]:
        """The populations, baseline first."""
        return self._fitted.model.samples.labels

    @property
    def sizes(self) -> tuple[int, ...]:
        """n_k, in the order of `labels`."""
        return self._fitted.model.samples.sizes

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the basis terms."""
        return self._fitted.model.basis.terms

    @property
    def dropped(self) -> int:
        """The number of rows left out of a table for a missing value or group."""
        return self._fitted.model.samples.dropped

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if the data have them."""
        return _count_clusters(self._fitted.model.samples)

    @property
    def separated(self) -> bool:
        """Whether the DEL increases indefinitely along some direction, so that no full estimate exists."""
        return self._fitted.separated

    @property
    def notes(self) -> tuple[Note, ...]:
        """What a reader of this result should know."""
        return self._fitted.notes


type FitLike = FitRecord | FitResultBase


class DerivedResult[F: FitLike](FitResultBase):
    """A result with a `fit`, which is a record internally and a `Fit` in a public result."""

    fit: F

    @property
    def _fitted(self) -> FitRecord:
        return get_fit_record(self.fit)


def get_fit_record(fit: FitLike) -> FitRecord:
    """Return the record of a fit, given that record or its public wrapper."""
    return fit if isinstance(fit, FitRecord) else fit._fitted


def _count_clusters(samples: Samples) -> int | None:
    return None if samples.cluster is None else samples.n_clusters


def make_data_fields(fitted: FitRecord) -> list[Field]:
    """Return the fields that describe the samples and the basis in every result."""
    samples = fitted.model.samples
    basis = fitted.model.basis
    return [
        Field("labels", [str(label) for label in samples.labels]),
        Field("sizes", samples.sizes, "Samples", format_sizes(samples.labels, samples.sizes)),
        Field("unit", samples.unit, None if samples.unit is None else "Unit"),
        make_display_field("Sampling", _format_sampling(samples)),
        Field("terms", basis.terms, "Basis", fitted.basis_text),
        Field("dropped", samples.dropped),
        Field("separated", fitted.separated),
        Field("n_clusters", _count_clusters(samples)),
    ]


def _format_sampling(samples: Samples) -> str | None:
    parts = []
    if samples.counts is not None:
        parts.append(f"counts on {len(samples.pooled):,} rows")
    if samples.cluster is not None:
        relation = "spanning" if samples.spanning else "nested in"
        parts.append(f"{samples.n_clusters:,} clusters, {relation} the samples")
    if samples.strata is not None:
        parts.append(f"{samples.n_strata:,} strata" if samples.n_strata > 1 else "1 stratum")
    if samples.sampling_weights is not None:
        parts.append("sampling weights")
    return "; ".join(parts) or None


def format_fit_hypothesis(fitted: FitRecord) -> str | None:
    """Return the constraints of a fit as text, or None for a free fit."""
    return None if fitted.hypothesis.is_free else HypothesisText(fitted.hypothesis, fitted.model.parameters)


def make_expression_field(key: str, text: str | None, caption: str) -> Field:
    """Return the field for a hypothesis or an expression, which is truncated for display."""
    return Field(key, text, caption, truncate_text(text or "", MAX_EXPRESSION_LENGTH))


def format_certificate(fitted: FitRecord) -> str:
    """Return the DEL with its gap, which is rounded up to a power of ten."""
    if fitted.local:
        return f"{fitted.loglik:.6f} (local; the maximum is at most {fitted.loglik + fitted.gap:.6f})"
    exponent = math.floor(math.log10(max(fitted.gap, MIN_DISPLAYED_GAP))) + 1
    return f"{fitted.loglik:.6f} (gap < 1e{exponent})"


def describe_fit(fitted: FitRecord) -> Description:
    """Return the description of a fit."""
    solution = fitted.solution
    estimates = fitted.get_coefficients()
    errors = fitted.get_coefficients(errors=True)
    fields = [
        *make_data_fields(fitted),
        make_display_field("Baseline", str(fitted.model.samples.labels[0])),
        make_expression_field("hypothesis", format_fit_hypothesis(fitted), "Hypothesis"),
        Field("alpha", estimates.alpha),
        Field("beta", estimates.beta),
        Field("alpha_se", errors.alpha),
        Field("beta_se", errors.beta),
        Field("loglik", fitted.loglik, "Supremum" if fitted.separated else "DEL", format_certificate(fitted)),
        Field("engine", fitted.engine, "Engine", f"{fitted.engine}: {solution.source}"),
        *make_attribute_fields(fitted, "gap", "local", "kkt_residual", "theta", "cov"),
        Field("history", [asdict(iteration) for iteration in solution.history]),
        Field("other_optima", [asdict(optimum) for optimum in solution.other_optima]),
    ]
    notes = [*fitted.notes, *_check_standard_errors(fitted)]
    if isinstance(fitted, EmpiricalFitRecord):
        return Description("Empirical likelihood", fields, [_list_means(fitted)], notes)
    return Description("Density ratio model", fields, [_list_coefficients(fitted)], notes)


def _list_means(fitted: EmpiricalFitRecord) -> ResultTable:
    """Return a row for each population, with its fitted mean. Such a fit has no coefficients to show."""
    samples = fitted.model.samples
    means = [np.average(samples.pooled, weights=fitted.get_row_weights(k)) for k in range(len(samples))]
    if samples.censoring.has_limits:
        means = [math.nan] * len(samples)
    return ResultTable(
        None,
        [Column("population", samples.labels, "population", is_label=True), Column("mean", means, "mean")],
    )


def _list_coefficients(fitted: FitRecord) -> ResultTable:
    """Return a row for each alpha and each entry of beta. The page names a population on its first row."""
    samples = fitted.model.samples
    labels = samples.labels[1:]
    terms = ["(alpha)", *fitted.model.basis.terms]

    def stack_coefficients(coefficients: Coefficients) -> list[float]:
        return [value for label in labels for value in (coefficients.alpha[label], *coefficients.beta[label])]

    populations = [label for label in labels for _ in terms]
    displayed_labels = [str(label) if j == 0 else "" for label in labels for j in range(len(terms))]
    error_caption = "robust s.e." if samples.has_survey_design else "std. error"
    columns = [
        Column("population", populations, "population", displayed_labels),
        Column("term", terms * len(labels), "term"),
        Column("estimate", stack_coefficients(fitted.get_coefficients()), "estimate"),
        Column(error_caption, stack_coefficients(fitted.get_coefficients(errors=True)), error_caption),
    ]
    return ResultTable(None, columns, labels=2)


def _check_standard_errors(fitted: FitRecord) -> list[Note]:
    if fitted.hypothesis.moment_constraints is not None:
        cause = "Under a hypothesis about means, CDFs or quantiles, a fit has no standard errors."
    elif fitted.solution.binding:
        cause = (
            "An inequality binds (it holds with equality at the estimate), so the estimate is not normally "
            "distributed and has no standard errors."
        )
    else:
        return []
    return [Note("no-standard-errors", cause)]


def serialize_fit(fitted: FitRecord) -> dict[str, object]:
    """Return the JSON record of a fit, to nest it in that of another result."""
    return describe_fit(fitted).to_record()
