"""The DELR test for clusters and sampling weights (Rao and Scott 1984).

R then tends to sum_j e_j chi-square_1. The design effects e_j are the eigenvalues of the constraints' robust
covariance against their model covariance. If they are known on f degrees of freedom, and nu is
(sum e)^2 / sum e^2, then

    R / sum e  is referred to  F(nu, nu f).

The e_j are taken at the null fit: at the free fit, twenty clusters reject twice as often as they should. But
the data are not drawn from the null fit, and the sandwich there goes wrong in two ways.

* The null may expect extreme observations that the data lack. That is then both why R is large and why the
  sandwich is small, so that true nulls would be rejected. The *shortfall* is added: the sandwich that the
  null fit expects, less the one that the estimate expects, where that is positive (see `get_working_model`).
* Far from the data, the null's model covariance vanishes and the e_j outgrow R, so that the falsest nulls
  would pass. Clustering leaves the variance of a single row unchanged, but a false null raises it. So that
  *growth* is measured on single rows, and divided out.

Under a true null both corrections vanish as the clusters grow in number, whether or not the working model is
right. So the limit is Rao and Scott's own.

f is the number of clusters less the number of strata, with two exceptions. `get_design_df` has one for very
few clusters, and `compute_residual_df` one for a weighted mean.
"""

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.estimation.influence import Influence
from drmcvx.inference.constraints import BetaConstraints, find_equivalence_classes
from drmcvx.inference.nested import NestedFits
from drmcvx.inference.working_model import get_working_model
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.solving.options import Options
from drmcvx.utils.distributions.t_and_f import compute_f_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import eigh
from drmcvx.utils.messages import format_option

MIN_TOTAL_DESIGN_EFFECT = 1e-9
"""What rounding leaves of a design effect of zero."""

WEIGHT_TOLERANCE = 1e-12
"""Weights that were equal differ by less than this share after rescaling."""

MAX_NULL_DISPERSION_RATIO = 2.0
"""How many times the dispersion at the estimate a true null may show."""


MIN_CLUSTERS = 3
"""Some sample needs this many clusters. With two in each, a true null was rejected in 13% of data sets."""

MIN_CLUSTERS_FOR_FULL_DF = 10
"""From this many nested clusters on, G - 1 degrees of freedom give a level under 0.07 at 0.05."""

MIN_SANDWICH_DF = 10
"""The minimum f of a weighted mean. A minimum of 5 cost about 0.1 of power in samples of 40 or 50."""


def has_enough_clusters(samples: Samples) -> bool:
    """Return whether a robust test is valid for `samples`."""
    return samples.cluster is None or max(samples.sample_clusters) >= MIN_CLUSTERS


def check_cluster_count(samples: Samples) -> None:
    """Raise `DRMError` if the clusters are too few for a robust test."""
    if not has_enough_clusters(samples):
        raise DRMError(
            f"Every sample has fewer than {MIN_CLUSTERS} clusters, which is too few to estimate the variance "
            "between clusters. A test or a likelihood interval would not be valid.",
            remedy="Name a finer " + format_option("cluster") + ", or collect more clusters.",
        )


def get_design_df(samples: Samples) -> int:
    """Return the clusters less the strata or, for two samples with few clusters of their own, G - 2.

    The sandwich is centred once. But between two such samples the clusters' totals sum to almost zero in
    each, so the test is a two-sample t test on the clusters.
    """
    is_nested_pair = len(samples) == 2 and samples.cluster is not None and not samples.spanning
    if is_nested_pair and samples.strata is None and samples.n_clusters < MIN_CLUSTERS_FOR_FULL_DF:
        return samples.design_df - 1
    return samples.design_df


def compute_residual_df(fits: NestedFits) -> float:
    """Return f. For a weighted mean it is lowered to what a long tail on the null's side would leave.

    A few heavily weighted values in such a tail carry the variance of the mean. A sample that lacks them
    shows neither that variance nor a high kurtosis. With no null fit the side is unknown, so f is minimal.
    """
    model = fits.fit.model
    design_df = get_design_df(model.samples)
    if model.samples.sampling_weights is None or not fits.tests_means:
        return design_df
    if fits.null_fit is None:
        return min(design_df, MIN_SANDWICH_DF)
    influence = fits.constraints.influence
    sandwich_df = get_working_model(model).compute_sandwich_df(influence, fits.null_fit, fits.fit)
    return min(design_df, max(sandwich_df, MIN_SANDWICH_DF))


def compute_corrected_effects(fits: NestedFits) -> np.ndarray:
    """Return the e_j, largest first, with both corrections."""
    sandwich = fits.constraints.influence.compute_robust_covariance()
    samples = fits.fit.model.samples
    sandwich *= samples.design_df / get_design_df(samples)
    return _compute_eigenvalues(
        sandwich / _compute_variance_inflation(fits) + compute_covariance_shortfall(fits)
    )


def design_effects(fit: FitRecord, null: Hypothesis) -> np.ndarray:
    """Return the e_j of a `null` on beta, at one `fit`, which is either the free fit or the null's."""
    if fit.hypothesis.is_free:
        return compute_raw_effects(BetaConstraints(fit, null).influence)
    return compute_corrected_effects(
        NestedFits.from_beta_fits(fit_model(fit.model, None, Options(fit.engine)), fit)
    )


def compute_raw_effects(influence: Influence) -> np.ndarray:
    """Return the eigenvalues of the sandwich, largest first, where the model covariance is the identity."""
    return _compute_eigenvalues(influence.compute_robust_covariance())


def _compute_eigenvalues(covariance: np.ndarray) -> np.ndarray:
    effects = np.linalg.eigvalsh(covariance)[::-1]
    if not effects.sum() > MIN_TOTAL_DESIGN_EFFECT:
        raise DRMError(
            "The clusters do not vary in what the null is about, or the samples are separated even under it, "
            "so there is no robust covariance.",
            remedy="Check the cluster column, or use a shorter basis.",
        )
    return np.maximum(effects, 0.0)


def compute_covariance_shortfall(fits: NestedFits) -> np.ndarray:
    """Return the covariance of the constraints that the null expects, and that the data do not show."""
    influence = fits.constraints.influence
    size = len(influence.gradients)
    if fits.null_fit is None or size == 0 or _is_exchangeable(fits.null_fit):
        return np.zeros((size, size))
    difference = get_working_model(fits.fit.model).shortfall(influence, fits.null_fit, fits.fit)
    values, vectors = eigh(difference)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)


def _is_exchangeable(null_fit: FitRecord) -> bool:
    """Say whether the null only makes populations equal, and all the observations weigh the same.

    Such a null expects nothing but a shuffle of the observations that were seen, so it has no shortfall.
    """
    model = null_fit.model
    weights = model.samples.sampling_weights
    if weights is not None and not np.allclose(weights, weights[0], rtol=WEIGHT_TOLERANCE, atol=0):
        return False
    return find_equivalence_classes(model.parameters, null_fit.hypothesis) is not None


def compute_dispersion(influence: Influence) -> float:
    """Return sum_i w_i |psi_i|^2 per constraint. Where the fit is right this is near 1, clusters or not."""
    weights = influence.samples.weights
    total = 0.0
    for block, psi in influence.values():
        squares = np.sum(psi**2, axis=0)
        total += squares.sum() if weights is None else squares @ weights[block]
    return float(total) / max(len(influence.gradients), 1)


def _compute_variance_inflation(fits: NestedFits) -> float:
    """Return how far the dispersion at the null fit exceeds what a true null may show, or else 1."""
    null_fit = fits.null_fit
    if null_fit is None:
        return 1.0
    if null_fit.hypothesis.moment_constraints is None and not null_fit.solution.state.theta.any():
        return 1.0  # Equal populations lose no variance.
    growth = compute_dispersion(fits.constraints.influence) / MAX_NULL_DISPERSION_RATIO
    if growth <= 1:
        return 1.0
    # A basis that does not fit adds dispersion under a true null too. That much shows at the estimate.
    misfit = max(compute_dispersion(fits.constraints.evaluate_at(fits.fit).influence), 1.0)
    return max(growth / misfit, 1.0)


def compute_numerator_df(effects: np.ndarray) -> float:
    """Return nu, Satterthwaite's degrees of freedom."""
    return float(effects.sum() ** 2 / (effects @ effects))


def log_pvalue(statistic: float, effects: np.ndarray, residual_df: float, df: int | None = None) -> float:
    """Return the logarithm of the p-value. A part of a mixture has `df` average terms of the sum."""
    if statistic <= 0:
        return 0.0
    if df == 0:
        return -np.inf
    share = 1.0 if df is None else df / len(effects)
    nu = max(share * compute_numerator_df(effects), 1.0)
    return compute_f_logsf(statistic / (share * effects.sum()), nu, nu * residual_df)
