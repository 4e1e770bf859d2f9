"""Branch and bound: a certificate that no point of a nonlinear null has a larger DEL than the incumbent.

linearization.py finds a local maximum, the incumbent, whose DEL is the lower bound L. This module computes
an upper bound over the whole null set, by covering the set with boxes and bounding the DEL on each.

The proof
---------
1. The constraints depend on only k linear functions of theta. These are the coordinates w, measured in
   standard errors from the *centre*, the maximum under the linear equalities alone (see reduced_space.py).
   The profile phi(w) is the largest DEL with that w. So the maximum under the null is the maximum of phi
   over the feasible w.
2. Every fit at some w gives a *cut*, a concave upper bound of phi (see cuts.py). The cut at w = 0 is below L
   outside a ball of known radius. The root box contains that ball, and so every point with a DEL above L.
3. On any box, g equals its linearization plus a remainder that interval arithmetic bounds (see taylor.py).
   If g cannot be zero there, the box is infeasible. Otherwise a cut, plus multiples of the constraints,
   bounds phi on the feasible points of the box (see boxes.py).
4. A box whose bound is at most L + GLOBAL_TOLERANCE is pruned. Any other is bisected.

So at every stage, each point of the null has a DEL of at most L, or lies in a pruned box, or lies in an open
one. The largest of these bounds is therefore an upper bound on the maximum. When no box is open it is within
GLOBAL_TOLERANCE of L, and the local maximum is certified as global.

Bisection cannot help where the cuts themselves exceed L on the null set, so a new cut is fitted there. Either
it shows that phi is below L, or the fit is a better point, from which a local search increases L.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from drmcvx.likelihood.dual import State
from drmcvx.solving.nonlinear.boxes import Boxes, compute_upper_bounds, concatenate_boxes
from drmcvx.solving.nonlinear.cuts import Cut, ProfileBound, iter_newton_iterates
from drmcvx.solving.nonlinear.interval_arithmetic import NoIntervalRuleError
from drmcvx.solving.nonlinear.reduced_space import ReducedCoordinates, ReducedNull
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.solving.nonlinear.taylor import TaylorModel
from drmcvx.solving.problem import OptimizationProblem, Solution

logger = logging.getLogger(__name__)

GLOBAL_TOLERANCE = 1e-4
"""An optimum counts as global when no point of the null can have a DEL that is larger by more than this."""

BOXES_PER_CUT = 200
"""A cut requires a fit, which counts as this many boxes towards `max_boxes`."""

MIN_BATCH_SIZE = 128
MAX_BATCH_SIZE = 2048
"""Boxes are bounded in batches. Overhead dominates a smaller batch, and a larger exceeds the CPU cache."""

MAX_PROBED_BOXES = 64
MAX_CUTS_PER_ITERATION = 4
"""Each iteration evaluates the cuts near the boxes with the largest bounds, and adds at most this many."""

CUT_RADIUS_FACTOR = 1.3
"""A new cut is at most this many times as far from the centre as any point known to be above L."""

CENTRE_TOLERANCE = 1e-10
"""The squared Newton decrement below which an iterate is accepted as the centre."""

type FailureReason = Literal["budget", "function", "separation", "contradiction"]
type LocalSearch = Callable[[np.ndarray], State]
"""Runs a local search from a theta near the null, and returns the updated incumbent."""


@dataclass(frozen=True, eq=False)
class ContourData:
    """The data for plotting the boxes. It is stored only when the null depends on exactly two entries."""

    profile: ProfileBound
    null: ReducedNull
    equations: TaylorModel
    pruned: Boxes


@dataclass(frozen=True, eq=False)
class GlobalCertificate:
    """No point of the null has a DEL above `upper`. `boxes` is the amount of `max_boxes` that was used.

    `obstacle` is None if the optimum is global. Otherwise it is "budget" if `max_boxes` was exhausted,
    "function" if g contains a function with no interval rule, "separation" if no box contains all better
    points, or "contradiction" if the upper bound was below the incumbent, which invalidates it.
    """

    upper_bound: float
    box_count: int = 0
    failure_reason: FailureReason | None = None
    contour_data: ContourData | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedSolution(Solution):
    """A solution under a nonlinear null, with the `proof` that its gap comes from."""

    proof: GlobalCertificate


def run_branch_and_bound(
    task: OptimizationProblem,
    surface: ConstraintSurface,
    incumbent: State,
    search_from: LocalSearch,
    *,
    guess: np.ndarray,
    max_boxes: int,
) -> GlobalCertificate:
    """Return an upper bound on the DEL over `surface`, where `incumbent` is the best point known.

    `guess` is a theta at or near the maximum without g.
    """
    if max_boxes == 0:
        return GlobalCertificate(math.inf, failure_reason="budget")
    profile = _initialize_profile_bound(task, surface, guess)
    radius = math.inf if profile is None else profile.cuts[0].compute_radius(incumbent.value)
    if profile is None or not math.isfinite(radius):
        return GlobalCertificate(math.inf, failure_reason="separation")

    null = ReducedNull(surface, profile.coordinates, radius)
    search = _BranchAndBound(profile, null, _make_root_box(profile.cuts[0], radius), search_from, max_boxes)
    search.update_incumbent(incumbent)
    try:
        with np.errstate(all="ignore"):  # An overflow gives an infinite bound, which is still a bound.
            return search.run()
    except NoIntervalRuleError:
        return GlobalCertificate(math.inf, failure_reason="function")


def _initialize_profile_bound(
    task: OptimizationProblem, surface: ConstraintSurface, guess: np.ndarray
) -> ProfileBound | None:
    """Return the profile with its first cut, at the maximum under the linear equalities alone, if any."""
    region = task.region
    equalities = replace(region, A_ineq=region.A_ineq[:0], b_ineq=region.b_ineq[:0])
    relaxed = OptimizationProblem(task.likelihood, equalities, guess)
    for centre in iter_newton_iterates(relaxed):
        if centre.certificate.decrement < CENTRE_TOLERANCE:
            break
    if centre.inverse_hessian_sqrt.shape != equalities.null_space.shape:
        return None
    coordinates = ReducedCoordinates(surface, centre.state.theta, centre.inverse_hessian_sqrt)
    profile = ProfileBound(relaxed, coordinates, accuracy=GLOBAL_TOLERANCE / 100)
    return None if profile.add_cut(centre.state) is None else profile


def _make_root_box(cut: Cut, radius: float) -> Boxes:
    """Return a box that contains every w within `radius` standard errors of the centre, where `cut` was made.

    Those w have ``|cut.hessian_sqrt @ w| <= radius``. Each side is rounded up to a power of 2, so bisection
    is exact.
    """
    half_widths = radius * np.linalg.norm(np.linalg.inv(cut.hessian_sqrt), axis=1)
    _, exponents = np.frexp(half_widths)
    return Boxes(np.zeros((1, len(half_widths))), np.ldexp(1.0, exponents)[None], np.array([np.inf]))


class _BranchAndBound:
    """Steps 3 and 4 of the proof.

    Attributes
    ----------
    lower_bound
        L, the DEL at the best point known.
    open_boxes
        The boxes that may still contain a better point.
    max_pruned_bound
        The largest bound of any box that was pruned.
    cut_radius
        How far from the centre a new cut may be made.
    """

    def __init__(
        self,
        profile: ProfileBound,
        null: ReducedNull,
        root_box: Boxes,
        search_from: LocalSearch,
        max_boxes: int,
    ) -> None:
        self.profile = profile
        self.null = null
        self.equations = TaylorModel(null.g, null.entries)
        self.search_from = search_from
        self.max_boxes = max_boxes
        self.box_count = 0
        self.lower_bound = -math.inf
        self.open_boxes = root_box
        self.max_pruned_bound = -math.inf
        self.cut_radius = 1.0
        self.pruned: list[Boxes] = []

    @property
    def upper_bound(self) -> float:
        """The largest bound of any box, open or pruned."""
        return float(self.open_boxes.bounds.max(initial=self.max_pruned_bound))

    def update_incumbent(self, incumbent: State) -> None:
        """Increase L to the DEL at `incumbent`, and add the cut there."""
        if incumbent.value > self.lower_bound:
            self.lower_bound = incumbent.value
            self.profile.add_cut(incumbent)
            self._extend_cut_radius(self.profile.coordinates.from_theta(incumbent.theta))

    def run(self) -> GlobalCertificate:
        """Branch, bound and prune until no box is open, or `max_boxes` is exhausted."""
        while self.open_boxes.box_count and self.max_boxes - self.box_count >= 2:
            batch, deferred = self._branch()
            batch = self._bound(batch)
            self._tighten_cuts(batch.select(batch.bounds > self.lower_bound + GLOBAL_TOLERANCE))
            self._prune(concatenate_boxes([batch, deferred]))
            logger.debug(
                "Branch and bound: boxes=%d, open=%d, cuts=%d, lower_bound=%.10g, upper_bound=%.10g",
                self.box_count,
                self.open_boxes.box_count,
                len(self.profile.cuts),
                self.lower_bound,
                self.upper_bound,
            )

        if self.upper_bound < self.lower_bound - GLOBAL_TOLERANCE:  # Some box contains the incumbent.
            return GlobalCertificate(math.inf, self.box_count, failure_reason="contradiction")

        proof = GlobalCertificate(
            max(self.lower_bound, self.upper_bound),
            self.box_count,
            failure_reason="budget" if self.open_boxes.box_count else None,
        )
        if self.null.is_planar and self.pruned:
            contour_data = ContourData(
                self.profile, self.null, self.equations, concatenate_boxes(self.pruned)
            )
            return replace(proof, contour_data=contour_data)
        return proof

    def _branch(self) -> tuple[Boxes, Boxes]:
        """Return the children of the open boxes with the largest bounds, and the other open boxes."""
        max_batch_size = min(MAX_BATCH_SIZE, self.max_boxes - self.box_count)
        order = np.argsort(-self.open_boxes.bounds, kind="stable")
        batch = self.open_boxes.select(order[: max_batch_size // 2]).bisect()
        while batch.box_count < MIN_BATCH_SIZE and 2 * batch.box_count <= max_batch_size:
            batch = batch.bisect()
        return batch, self.open_boxes.select(order[max_batch_size // 2 :])

    def _bound(self, boxes: Boxes) -> Boxes:
        """Return `boxes` with their own bounds, in place of their parents'."""
        self.box_count += boxes.box_count
        phi = self.profile.bound_on_boxes(boxes.centres, boxes.half_widths)
        g = self.equations.expand(boxes.centres, boxes.half_widths)
        return boxes._replace(bounds=compute_upper_bounds(boxes, phi, g, self.null.slacks))

    def _prune(self, boxes: Boxes) -> None:
        """Prune the `boxes` whose bound exceeds L by at most the tolerance. The others stay open."""
        is_prunable = boxes.bounds <= self.lower_bound + GLOBAL_TOLERANCE
        self.max_pruned_bound = boxes.bounds[is_prunable].max(initial=self.max_pruned_bound)
        self.open_boxes = boxes.select(~is_prunable)
        if self.null.is_planar:
            self.pruned.append(boxes.select(is_prunable))

    def _tighten_cuts(self, boxes: Boxes) -> None:
        """Project the centres of `boxes` onto the null, and add cuts where the current ones exceed L."""
        if not boxes.box_count:
            return
        probed = np.argsort(-boxes.bounds, kind="stable")[:MAX_PROBED_BOXES]
        points = self.null.restore(boxes.centres[probed])
        for _ in range(MAX_CUTS_PER_ITERATION):
            values = self.profile.evaluate(points)
            is_above_incumbent = values > self.lower_bound + GLOBAL_TOLERANCE / 2
            if not is_above_incumbent.any() or self.box_count + BOXES_PER_CUT > self.max_boxes:
                return
            index = values.argmax()
            self._add_cut_towards(points[index])
            points = np.delete(points, index, axis=0)

    def _add_cut_towards(self, point: np.ndarray) -> None:
        """Add a cut at the feasible `point`, and run a local search from there if its DEL exceeds L.

        A fit far from the data is slow and its cut is loose, so a distant point is first scaled towards the
        centre. If phi is below L there, concavity keeps that cut below L as far as `point`.
        """
        self.box_count += BOXES_PER_CUT
        distance = float(np.linalg.norm(point))
        is_near = distance <= self.cut_radius
        cut = self.profile.add_cut_at(
            point if is_near else point * self.cut_radius / distance, self.lower_bound
        )
        if cut is None:
            return
        if cut.value > self.lower_bound:
            self._extend_cut_radius(cut.point)
        if is_near and cut.state.value > self.lower_bound + GLOBAL_TOLERANCE / 4:
            self.update_incumbent(self.search_from(cut.state.theta))

    def _extend_cut_radius(self, point: np.ndarray) -> None:
        self.cut_radius = max(self.cut_radius, CUT_RADIUS_FACTOR * float(np.linalg.norm(point)))
