"""Construction of the `Baseline` implementation that suits the user's F_0."""

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.language.basis import Basis, make_basis
from drmcvx.planning.baselines.continuous import ContinuousBaseline
from drmcvx.planning.baselines.grid import Baseline
from drmcvx.planning.baselines.lattice import LatticeBaseline
from drmcvx.planning.baselines.point_masses import WeightedSample
from drmcvx.planning.baselines.scipy_distributions import Distribution, ScipyDistribution, is_distribution
from drmcvx.planning.specification import parse_finite_array
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import BasisLike


def make_baseline(
    baseline: ScipyDistribution | ArrayLike, basis: BasisLike, weights: ArrayLike | None = None
) -> Baseline:
    """Return the baseline for a SciPy distribution, or for a sample whose points may have `weights`."""
    if not is_distribution(baseline):
        if isinstance(baseline, str) or not np.iterable(baseline):
            raise DRMError(
                "The baseline must be a SciPy distribution, such as scipy.stats.gamma(2), or an array of "
                f"observations, not {type(baseline).__name__}."
            )
        return _make_sample_baseline(baseline, basis, weights)
    if weights is not None:
        raise DRMError(
            "weights belong to a sample, and this baseline is a distribution.", remedy="Omit weights."
        )

    distribution = Distribution(baseline, "The baseline")
    atoms = distribution.get_atoms()
    if atoms is not None:
        return _make_sample_baseline(atoms.points, basis, atoms.masses, text=distribution.text)
    pointwise_basis = _make_pointwise_basis(basis, distribution)
    if distribution.is_discrete:
        return LatticeBaseline(distribution, pointwise_basis)
    return ContinuousBaseline(distribution, pointwise_basis)


def _make_pointwise_basis(specification: BasisLike, distribution: Distribution) -> Basis:
    """Return the basis. Raise if a callable gives different values when the points are in two batches."""
    x = distribution.quantile(np.linspace(0.1, 0.9, 7))
    basis = make_basis(specification, x)
    if basis.expressions is None:
        batched_values = np.vstack([basis(x[:3]), basis(x[3:])])
        if not np.allclose(basis(x), batched_values, rtol=1e-10, atol=0, equal_nan=True):
            raise DRMError(
                "The basis function's value at one x depends on the other observations, so it cannot be "
                "integrated.",
                remedy="Replace any mean, scale or ranks that it computes by fixed numbers.",
            )
    return basis


def _make_sample_baseline(
    sample: object, basis: BasisLike, weights: ArrayLike | None, *, text: str | None = None
) -> WeightedSample:
    """Return the baseline that puts the `weights` on the points of `sample`. `text` is its display text."""
    points = _parse_points(sample)
    masses = np.ones(len(points)) if weights is None else parse_finite_array(weights, "weights")
    if masses.shape != (len(points),) or (masses < 0).any() or not masses.any():
        raise DRMError(
            f"weights must be {len(points)} numbers, one for each point: none negative, not all zero."
        )
    if text is None:
        kind = "sample" if weights is None else "weighted sample"
        text = f"a {kind} of {len(points):,} points"
    has_mass = masses > 0
    points = points[has_mass]
    return WeightedSample(points, np.log(masses[has_mass]), make_basis(basis, points), text)


def _parse_points(sample: object) -> np.ndarray:
    """Return the sample with shape (n,) if it is scalar, and otherwise (n, dimension)."""
    if np.ma.is_masked(sample):
        raise DRMError(
            "The baseline sample has masked values.", remedy="Remove them first, with .compressed()."
        )
    points = parse_finite_array(sample, "The baseline sample")
    if points.ndim not in (1, 2) or points.size == 0:
        raise DRMError(
            f"The baseline sample has shape {points.shape}.", remedy="Give it shape (n,) or (n, dimension)."
        )
    if points.shape[1:] == (1,):
        return points[:, 0]
    return points
