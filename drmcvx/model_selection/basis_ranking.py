"""Ranking bases by their information criteria. With l the maximum of the DEL,

    AIC = -2 l + 2 m d,        BIC = -2 l + m d log n.

The alphas only normalise the populations, so they do not count, and equal populations score 0 on both. With
clusters or sampling weights the penalty of each parameter is multiplied by its design effect (Lumley and
Scott 2015), and there is no BIC.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drmcvx.data.samples import Samples
from drmcvx.estimation.degree_selection import build_model
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.rao_scott import design_effects
from drmcvx.language.automatic_basis import AUTO
from drmcvx.language.hypothesis import parse_beta_hypothesis
from drmcvx.model_selection.candidate_bases import generate_candidate_bases
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option, join_messages
from drmcvx.utils.notes import Note, emit_warnings, make_warning
from drmcvx.utils.progress import show_progress
from drmcvx.utils.type_aliases import BasisLike, Label
from drmcvx.utils.validation import check_choice

type Bases = Sequence[BasisLike] | Mapping[Label, BasisLike]

NO_BIC_NOTE = Note(
    "no-bic", "BIC needs a simple random sample, without clusters, strata or sampling weights."
)

SCORE_DECIMALS = 6
"""Scores are rounded before sorting, so that bases with the same span keep their input order."""


@dataclass(frozen=True, eq=False)
class BasisScore:
    """The information criteria of one basis. If the fit failed they are NaN, and `notes` has the reason."""

    name: str
    notes: tuple[Note, ...]
    separated: bool = False
    parameters: float = math.nan
    loglik: float = math.nan
    design_effect: float = math.nan
    aic: float = math.nan
    bic: float = math.nan

    @property
    def is_fitted(self) -> bool:
        """Whether the fit succeeded."""
        return not math.isnan(self.loglik)

    def get_score(self, criterion: str) -> float:
        """Return the value of `criterion`, which is "aic" or "bic"."""
        return self.aic if criterion == "aic" else self.bic


def rank_bases(samples: Samples, bases: Bases | None, criterion: str, options: Options) -> pd.DataFrame:
    """Return the table of `DRM.rank_bases`."""
    if bases is None:
        bases = generate_candidate_bases(samples)
        if samples.dimension == 1:
            bases = [AUTO, *bases]
    return build_ranking_table(score_bases(samples, bases, criterion, options), samples)


def score_bases(samples: Samples, bases: Bases, criterion: str, options: Options) -> list[BasisScore]:
    """Fit `bases` and return their scores, best first. Failed fits come last."""
    check_choice("criterion", criterion, ("aic", "bic"))
    named_bases = _assign_names(bases)
    if samples.has_survey_design and criterion == "bic":
        remedy = (
            "Use " + format_option("criterion", "aic") + ", which allows for clusters and sampling weights."
        )
        raise DRMError(NO_BIC_NOTE, remedy=remedy)

    scores: list[BasisScore] = []
    try:
        for name, basis in show_progress(named_bases, "bases"):
            scores.append(score_basis(samples, name, basis, options))
    except KeyboardInterrupt:
        if not scores:
            raise
        emit_warnings(
            [
                make_warning(
                    "interrupted", f"Interrupted: {len(scores)} of {len(named_bases)} bases are ranked."
                )
            ]
        )
        skipped = Note("interrupted", "Not fitted: the run was interrupted.")
        scores += [BasisScore(name, (skipped,)) for name, _ in named_bases[len(scores) :]]
    return sorted(
        scores,
        key=lambda score: round(score.get_score(criterion), SCORE_DECIMALS) if score.is_fitted else math.inf,
    )


def _assign_names(bases: Bases) -> list[tuple[str, BasisLike]]:
    """Return a (name, basis) pair for each of `bases`."""
    named_bases: list[tuple[str, BasisLike]] = []
    if isinstance(bases, Mapping):
        named_bases = [(str(name), basis) for name, basis in bases.items()]
    elif np.iterable(bases) and not isinstance(bases, str | bytes):
        named_bases = [(_format_basis_name(basis), basis) for basis in bases]
    if not named_bases:
        raise DRMError(
            "bases must be a non-empty list, or a mapping from names to bases.",
            remedy="Pass a list such as ['x', 'x, x**2'], or omit bases for the default candidates.",
        )
    return named_bases


def _format_basis_name(basis: BasisLike) -> str:
    if isinstance(basis, list | tuple):
        return ", ".join(map(str, basis))
    return str(getattr(basis, "__name__", basis))


def score_basis(samples: Samples, name: str, basis: BasisLike, options: Options) -> BasisScore:
    """Fit and score one basis. The fit is discarded, because its memory is proportional to the data."""
    try:
        fit = fit_model(build_model(samples, basis), None, options)
        design_effect = _compute_design_effect(fit)
    except DRMError as error:
        return BasisScore(name, (Note("not-fitted", error.cause, remedy=error.remedy),))

    parameter_count = fit.model.parameters.size
    notes = fit.warning_notes
    bic = math.nan
    if samples.has_survey_design:
        notes += (NO_BIC_NOTE,)
    else:
        bic = math.log(sum(samples.sizes)) * parameter_count - 2 * fit.loglik
    return BasisScore(
        name,
        notes,
        separated=fit.is_separated,
        parameters=parameter_count,
        loglik=fit.loglik,
        design_effect=design_effect,
        aic=2 * design_effect * parameter_count - 2 * fit.loglik,
        bic=bic,
    )


def _compute_design_effect(fit: FitRecord) -> float:
    """Return the mean design effect of all the betas, which is 1 for independent data."""
    if not fit.model.samples.has_survey_design:
        return 1.0
    return float(design_effects(fit, parse_beta_hypothesis(None, fit.model.parameters)).mean())


def build_ranking_table(scores: Sequence[BasisScore], samples: Samples) -> pd.DataFrame:
    """Return a row for each of `scores`, with its differences from the minimum AIC and BIC."""
    table = pd.DataFrame({"basis": [score.name for score in scores]})
    table["parameters"] = pd.Series([score.parameters for score in scores]).astype("Int64")
    table["loglik"] = [score.loglik for score in scores]
    table["aic"] = [score.aic for score in scores]
    table["bic"] = [score.bic for score in scores]
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["delta_bic"] = table["bic"] - table["bic"].min()
    table["note"] = pd.Series([join_messages(score.notes) for score in scores], dtype=object)
    if samples.has_survey_design:
        table["design_effect"] = [score.design_effect for score in scores]
    return table
