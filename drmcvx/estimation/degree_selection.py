"""The model of a data set, with an automatic basis of no higher degree than can be fitted.

Samples that barely overlap meet in a narrow range of z. A polynomial of high degree can fit the random order
of the few values there, but only with coefficients so large that no fit can be certified. The degree is then
lowered. This is the one place where the labels affect the automatic basis. It cannot change the decision of a
test of equality, because it applies only where the lower degrees reject overwhelmingly.
"""

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fitting import fit_model
from drmcvx.language.automatic_basis import AutomaticBasis, get_degree
from drmcvx.language.basis import Basis
from drmcvx.likelihood.model import Model
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import BasisLike

MIN_DEGREE = 2  # This degree still distinguishes populations that differ in scale.
MAX_UNCHECKED_DEGREE = 3  # Samples small enough for this degree are separated, or overlap widely enough.
MAX_COEFFICIENT = 1e3  # In working coordinates. Roundoff error prevents certification at about 1e6.
SUBSAMPLE_SIZE = 2_000  # If this many rows of each sample overlap widely enough, so do all the rows.

MAX_UNCHECKED_DISTANCE = 0.5
"""The squared distance from a sample's mean of the basis to the pooled mean, in working coordinates, divided
by the proportion of the other samples. It is 0.4 for two normal samples one standard deviation apart, and
under the null its mean is at most 0.05."""


def build_model(samples: Samples, basis: BasisLike | Basis) -> Model:
    """Return the model of `samples`. An automatic basis loses the degrees that cannot be fitted."""
    model = Model(samples, basis)
    degree = get_degree(model.basis)
    if not model.basis.automatic or degree <= MAX_UNCHECKED_DEGREE or not _has_distant_sample(model):
        return model
    if _has_overlapping_subsample(model):
        return model
    # Ascending order attempts at most one ill-conditioned fit. Each such fit is slow to fail.
    for trial_degree in range(MIN_DEGREE + 1, degree + 1):
        candidate = model if trial_degree == degree else _truncate_model(model, trial_degree)
        if not _has_moderate_fit(candidate):
            return _truncate_model(model, trial_degree - 1)
    return model


def _truncate_model(model: Model, degree: int) -> Model:
    basis = model.basis
    assert basis.score is not None
    return Model(model.samples, AutomaticBasis(basis.score, degree, basis.sample_counts[:degree]))


def _has_distant_sample(model: Model) -> bool:
    likelihood = model.likelihood
    means = likelihood.sums[:, 1:] / likelihood.sizes[:, None]
    other_proportions = 1 - likelihood.sizes / likelihood.total_weight
    return bool(np.any(np.sum(means**2, axis=1) > MAX_UNCHECKED_DISTANCE * other_proportions))


def _has_overlapping_subsample(model: Model) -> bool:
    """Return whether a subsample has moderate coefficients, which avoids fitting each degree in full."""
    samples = model.samples
    if len(samples.pooled) <= 2 * SUBSAMPLE_SIZE * len(samples):
        return False
    rows = [sample[:: max(len(sample) // SUBSAMPLE_SIZE, 1)] for sample in samples.values()]
    try:
        subsample_model = Model(Samples(samples.labels, rows, censoring=samples.censoring), model.basis)
    except DRMError:  # The subsample lacks some of the distinct values.
        return False
    return (
        _has_moderate_fit(subsample_model)
        and not fit_model(subsample_model, None, Options("newton")).is_separated
    )


def _has_moderate_fit(model: Model) -> bool:
    """Return whether the free fit, or its limit if separated, is certified within `MAX_COEFFICIENT`."""
    try:
        fit = fit_model(model, None, Options("newton"))
    except DRMError:
        return False
    return bool(np.abs(fit.solution.state.theta).max(initial=0.0) <= MAX_COEFFICIENT)
