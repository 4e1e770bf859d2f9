"""A design whose populations are those that a pilot study estimated."""

import numpy as np

from drmcvx.estimation.bracket import fit_under_hypothesis
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.likelihood.model import Model
from drmcvx.planning import specification
from drmcvx.planning.baselines.point_masses import WeightedSample
from drmcvx.planning.design import Design, make_design
from drmcvx.planning.plan import Plan
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import PerPopulation


def make_pilot_design(fit: FitRecord, proportions: PerPopulation | None = None) -> Design:
    """Return the design in which each population has its fitted masses on the pilot's pooled observations.

    `proportions` defaults to those of the pilot.
    """
    fit = _refit_with_rescaled_weights(fit)
    if fit.separated:
        raise DRMError(
            "The samples are separated, so this fit has no finite beta to plan from.",
            remedy="Use a null fit that is finite, a shorter basis or a larger pilot study.",
        )
    samples = fit.model.samples
    _, beta_by_label = fit.get_coefficients()
    beta = np.array(list(beta_by_label.values()), dtype=float)
    text = f"fitted to a pilot study of {sum(samples.sizes):,} observations"
    baseline = WeightedSample(samples.pooled, fit.log_masses(), fit.model.basis, text, origin=beta)
    rho = specification.parse_proportions(
        samples.sizes if proportions is None else proportions, samples.labels
    )
    return make_design(Plan(baseline, fit.model.parameters, beta, rho, pilot=fit))


def _refit_with_rescaled_weights(fit: FitRecord) -> FitRecord:
    """Return `fit`, refitted with any sampling weights scaled to a mean of 1 within each sample.

    A plan counts observations. The scale of a sample's weights carries no information on its population, and
    would otherwise be counted as a design effect.
    """
    samples = fit.model.samples
    if samples.sampling_weights is None or np.allclose(samples.totals, samples.sizes):
        return fit
    model = Model(samples.with_rescaled_weights(), fit.model.basis)
    return fit_under_hypothesis(model, fit.hypothesis, Options())
