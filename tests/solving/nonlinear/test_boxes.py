"""Each inequality of the proof, checked at random points against the paper's DEL and g itself."""

import numpy as np
import pytest
from oracles import dual

import drmcvx as drm
from drmcvx.solving.nonlinear.boxes import Boxes, compute_upper_bounds

NULLS = ["beta[1,0]*beta[2,0] == 1", "beta[1,0]**3 + sin(4*beta[2,1]) == 2; beta[1,0] + beta[2,1] <= 0.4"]


@pytest.fixture(scope="module", params=NULLS)
def proof(request, normals):
    model = drm.DRM(normals, "x, x**2")
    return model.fit(request.param)._record.proof.contour_data, model._analysis


def compute_profile(proof, normals, point):
    """The paper's DEL maximised over the nuisance at w = `point`. No bound on the profile may be below it."""
    contour_data, model = proof
    for candidate in contour_data.profile.iter_fits(point):
        if candidate.certificate.decrement < 1e-12:
            break
    return dual(model.coordinates.to_user(candidate.state.theta.reshape(2, 3)), normals)[0]


def test_cuts_bound_profile_and_are_tight(proof, normals):
    profile = proof[0].profile
    rng = np.random.default_rng(0)
    for cut in profile.cuts[:4]:
        points = cut.point + rng.normal(size=(15, 2)) * np.geomspace(1e-3, 15, 15)[:, None]
        expected = [compute_profile(proof, normals, point) for point in points]
        assert np.all(cut.evaluate(points) >= expected)
    for cut in profile.cuts[:2]:
        assert cut.value == pytest.approx(compute_profile(proof, normals, cut.point), abs=1e-6)


def test_cut_radius_contains_all_better_points(proof, normals):
    first_cut = proof[0].profile.cuts[0]
    for level_gap in (1e-3, 1, 30):
        radius = first_cut.compute_radius(first_cut.value - level_gap)
        for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False):
            point = np.linalg.solve(first_cut.hessian_sqrt, radius * np.array([np.cos(angle), np.sin(angle)]))
            assert compute_profile(proof, normals, point) < first_cut.value - level_gap


def test_pruned_boxes_partition_root_box(proof):
    boxes = proof[0].pruned
    sides = (boxes.centres + boxes.half_widths).max(axis=0)
    assert boxes.half_widths.prod(axis=1).sum() == pytest.approx(sides.prod(), rel=1e-12)
    first_cut = proof[0].profile.cuts[0]
    assert sides.min() >= first_cut.compute_radius(max(cut.state.value for cut in proof[0].profile.cuts[1:2]))


@pytest.mark.parametrize("width", [1e-3, 0.03, 0.3, 3])
def test_upper_bounds_hold_at_feasible_points(proof, width):
    contour_data = proof[0]
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        points = contour_data.null.restore(rng.normal(size=(2000, 2)) * 5)
    half_widths = width * rng.uniform(0.3, 1, points.shape)
    centres = points + half_widths * rng.choice([-0.999, -0.5, 0.999], points.shape)
    phi = contour_data.profile.bound_on_boxes(centres, half_widths)
    g = contour_data.equations.expand(centres, half_widths)
    bounds = compute_upper_bounds(
        Boxes(centres, half_widths, np.full(len(points), np.inf)), phi, g, contour_data.null.slacks
    )
    assert len(points) > 300
    assert np.all(bounds >= contour_data.profile.evaluate(points) - 1e-9)
