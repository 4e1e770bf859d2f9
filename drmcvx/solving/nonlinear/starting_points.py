"""Starting points for the local search, on a constraint surface that may have many branches.

Seeds are sampled around the centre, which is the fit without g, and projected onto the surface g = 0. Near
the centre the DEL decreases with the squared distance in standard errors. Distance is therefore a surrogate
for the DEL that needs no pass over the data, so seeds are cheap. The selection is deterministic.
"""

import numpy as np

from drmcvx.solving.nonlinear.surface import RANK_TOLERANCE, ConstraintSurface, normalize_rows
from drmcvx.utils.linear_algebra import compute_pseudo_inverse, solve_least_squares, svd

NEAREST_START_COUNT = 8
"""The number of starting points that are selected by their distance from the centre."""

MAX_DIVERSE_STARTS = 4
DIVERSE_POOL_SIZE = 20
"""Further starts are selected from this many nearest seeds, by their distance from all the others."""

MIN_BRANCHES_TO_EXPLORE = 6
"""If the initial seeds find this many branches, more are likely to exist."""

MAX_EXPLORATION_ITERATIONS = 8
MAX_DESCENT_STEPS = 25

MIN_STEP_LENGTH = 0.02
"""A step of fewer standard errors cannot change which branch is nearest."""

MIN_DISTANCE_DECREASE = 1e-2
"""The decrease in distance, in standard errors, that counts as finding a nearer branch."""


def choose_starting_points(surface: ConstraintSurface, centre: np.ndarray) -> list[np.ndarray]:
    """Return well-separated points of the surface. `centre` is the fit without g."""
    entries = surface.select_free_rows(surface.to_beta[surface.g.columns])
    if not len(entries):  # The linear equalities fix all that g depends on.
        point = surface.restore(centre)
        return [] if point is None else [point]

    seed_generator = _SeedGenerator(surface, centre, entries)
    points = seed_generator.restore_seeds(seed_generator.generate_initial_seeds())
    nearest = seed_generator.deduplicate([seed_generator.minimize_distance(point) for point in points])
    if len(nearest) >= MIN_BRANCHES_TO_EXPLORE:
        nearest = seed_generator.search_branches(nearest)
    starts = nearest[:NEAREST_START_COUNT]

    # Minimizing the distance can merge distinct optima of the DEL, so add some of the original points.
    pool = seed_generator.deduplicate(points)[:DIVERSE_POOL_SIZE]
    if not pool:
        return starts
    for _ in range(MAX_DIVERSE_STARTS):
        separations = [min(surface.compute_distance(point, start) for start in starts) for point in pool]
        if max(separations) > 1:
            starts.append(pool[int(np.argmax(separations))])
    return starts


class _SeedGenerator:
    """Generates seeds around `centre`, and ranks them by their distance from it.

    ``entries @ theta`` gives the entries of beta that g depends on and that are free to step.
    """

    def __init__(self, surface: ConstraintSurface, centre: np.ndarray, entries: np.ndarray) -> None:
        self.surface = surface
        self.centre = centre
        self.entries = entries
        self.generator = np.random.default_rng(0)
        rows, norms = normalize_rows(entries @ surface.metric)
        # Column j is the shortest step in theta that adds 1 to entry j and leaves the others alone.
        self.entry_steps = surface.metric @ compute_pseudo_inverse(rows, rcond=1e-12) / norms
        # An orthonormal basis of the same steps, in the metric of standard errors.
        _, _, axes = svd(rows, full_matrices=False)
        self.orthonormal_steps = surface.metric @ axes.T

    def generate_initial_seeds(self) -> list[np.ndarray]:
        """Return seeds whose entries vary in sign and magnitude, as different branches usually do."""
        beta = self.entries @ self.centre
        entry_count = len(beta)
        basic_targets = [beta, -beta, 0 * beta, np.ones(entry_count), -np.ones(entry_count)]
        one_sign_flipped = beta * self._make_sign_flips()[:12]
        signs = self.generator.choice([-1, 1], (8, entry_count))
        magnitudes = 3.0 ** self.generator.normal(size=(8, entry_count))
        targets = [*basic_targets, *one_sign_flipped, *(beta * signs * magnitudes)]
        radii = np.geomspace(1, 10 + 2 * self._measure_radius(0 * self.centre), 10)
        return self._solve_for_entries(targets) + self._sample_spheres(radii)

    def search_branches(self, nearest: list[np.ndarray]) -> list[np.ndarray]:
        """Try one or two sign flips of the best point, and new seeds, until two iterations stall."""
        flips = self._make_sign_flips()
        first, second = np.triu_indices(len(flips), 1)
        stalled_iteration_count = 0
        for _ in range(MAX_EXPLORATION_ITERATIONS):
            best_distance = self._measure_radius(nearest[0])
            pairs = self.generator.permutation(len(first))[:30]
            two_flips = flips[first[pairs]] * flips[second[pairs]]
            one_flip = self.generator.permutation(flips)[:20]
            beta = self.entries @ nearest[stalled_iteration_count]  # After a stall, use the second best.
            seeds = self._solve_for_entries(list(np.vstack([one_flip, two_flips]) * beta))
            seeds += self._sample_spheres(best_distance * np.geomspace(0.5, 2, 8))
            nearest = self.deduplicate([*nearest, *map(self.minimize_distance, self.restore_seeds(seeds))])
            if self._measure_radius(nearest[0]) < best_distance - MIN_DISTANCE_DECREASE:
                stalled_iteration_count = 0
            else:
                stalled_iteration_count += 1
            if stalled_iteration_count >= min(2, len(nearest)):
                break
        return nearest

    def restore_seeds(self, seeds: list[np.ndarray]) -> list[np.ndarray]:
        """Return the projections of `seeds` onto the surface, omitting those for which restoration fails."""
        return [point for point in map(self.surface.restore, seeds) if point is not None]

    def minimize_distance(self, theta: np.ndarray) -> np.ndarray:
        """Reduce the distance from `theta` to the centre along the surface, by projected gradient descent."""
        surface = self.surface
        step_size = 1.0
        for _ in range(MAX_DESCENT_STEPS):
            with np.errstate(all="ignore"):
                unit_jacobian, _ = normalize_rows(surface.compute_jacobian(theta) @ surface.metric)
            if not np.isfinite(unit_jacobian).all():
                break
            direction = surface.inverse_metric @ (self.centre - theta)
            direction -= solve_least_squares(unit_jacobian, unit_jacobian @ direction, rcond=RANK_TOLERANCE)
            if step_size * np.linalg.norm(direction) < MIN_STEP_LENGTH:
                break
            trial = surface.restore(theta + step_size * surface.metric @ direction)
            if trial is not None and self._measure_radius(trial) < self._measure_radius(theta):
                theta = trial
            else:
                step_size /= 3
        return theta

    def deduplicate(self, points: list[np.ndarray]) -> list[np.ndarray]:
        """Return `points` without near-duplicates, in ascending order of distance from the centre."""
        distance = self.surface.compute_distance
        unique_points: list[np.ndarray] = []
        for point in sorted(points, key=self._measure_radius):
            # Branches often meet at beta = 0, so points near it must be closer still to count as one.
            min_separation = 0.5 * min(1.0, distance(point, 0 * point) + 1e-3)
            if all(distance(point, other) > min_separation for other in unique_points):
                unique_points.append(point)
        return unique_points

    def _measure_radius(self, theta: np.ndarray) -> float:
        return self.surface.compute_distance(theta, self.centre)

    def _make_sign_flips(self) -> np.ndarray:
        """Return a matrix whose row j, as a factor, flips the sign of entry j alone."""
        return 1 - 2 * np.eye(len(self.entries))

    def _solve_for_entries(self, targets: list[np.ndarray]) -> list[np.ndarray]:
        """Return, for each target, the theta nearest to the centre whose entries have those values."""
        return [self.centre + self.entry_steps @ (target - self.entries @ self.centre) for target in targets]

    def _sample_spheres(self, radii: np.ndarray) -> list[np.ndarray]:
        """Return two opposite points at each of these distances from the centre, in a random direction."""
        seeds = []
        for radius in radii:
            direction = self.generator.normal(size=self.orthonormal_steps.shape[1])
            step = radius * self.orthonormal_steps @ direction / np.linalg.norm(direction)
            seeds += [self.centre + step, self.centre - step]
        return seeds
