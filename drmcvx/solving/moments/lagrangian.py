"""The Lagrangian with the masses maximised out, and the upper bound that certifies a moment problem.

For multipliers y, let h_r(x) combine the features of population r with the coefficients matrix' y. Then

    L(theta, y) = theta' S - sum_i w_i log sum_r h_r(x_i) exp(theta_r' Q_i) + n (y' (rhs - slopes theta) - 1)

which is the DEL with h_r(x_i) in place of rho_r. It is convex in y, and its gradient in y is n times the
slack that the masses leave in each constraint. So where L is stationary, the masses are feasible and L is
their likelihood.

Where no h_r is negative on the data, L is concave in theta too, and its maximum over theta bounds the
likelihood of all feasible masses. That maximum is bounded as the DEL's is, in likelihood/certificate.py. A
stationary point with h >= 0 has both properties, and is the global maximum.

The steps computed here measure the distance to a solution. Only the Newton engine takes them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.certificate import bound_delta, compute_gap
from drmcvx.likelihood.mass_program import MomentProgram, Nodes
from drmcvx.likelihood.tolerances import EPSILON
from drmcvx.solving.moments.active_set import EIGENVALUE_TOLERANCE, compute_inverse_sqrt, minimize_quadratic

BLOCK_ELEMENT_COUNT = 60_000  # Array elements in a block, chosen to fit the CPU cache.
MAX_MEAN_SQUARE = 1e60  # A larger one comes from a diverging mass, and its products would overflow.
MIN_BLOCK_LENGTH = 256  # With fewer nodes in a block, interpreter overhead dominates.


class Step(NamedTuple):
    """The changes in theta and in y. `decrement` is their squared length, in standard errors."""

    theta: np.ndarray
    multipliers: np.ndarray
    decrement: float


class _Whitened(NamedTuple):
    """Derivatives in coordinates that whiten the Hessian in theta. `to_theta` maps them back."""

    to_theta: np.ndarray
    gradient: np.ndarray
    mixed: np.ndarray


@dataclass(frozen=True, eq=False)
class LagrangianState:
    """L and its derivatives at (`theta`, `multipliers`). Those in theta are along ``program.free``.

    Attributes
    ----------
    value, roundoff_error
        L, and the rounding error to allow in it.
    gradient, negative_hessian
        The gradient in theta, and minus the Hessian in theta.
    slack, slack_hessian
        The gradient in y, which is n times each constraint's slack, and the Hessian in y.
    mixed
        The mixed second derivatives, with a row for each direction of theta and a column for each of y.
    """

    program: MomentProgram
    theta: np.ndarray
    multipliers: np.ndarray
    value: float
    roundoff_error: float
    gradient: np.ndarray
    negative_hessian: np.ndarray
    slack: np.ndarray
    slack_hessian: np.ndarray
    mixed: np.ndarray

    @cached_property
    def bound(self) -> float:
        """An upper bound on the log-likelihood of all feasible masses, or infinity if none follows.

        If Newton's step in theta changes no log P_ir by more than c < 1, then the maximum of L over theta
        exceeds its value here by at most (1 + c) / 2 times the step's squared length in standard errors.
        """
        program = self.program
        if (program.cone @ self.multipliers).min() < 0:
            return math.inf
        score = self._whitened.gradient
        step = (self._whitened.to_theta @ score).reshape(-1, len(program.nodes.max_abs_points))
        change = bound_delta(step, program.nodes.max_abs_points)
        return self.value + float(compute_gap(score @ score, change, self.roundoff_error))

    @cached_property
    def exact_step(self) -> Step:
        """Newton's step towards a stationary point of L, where the masses meet the constraints exactly."""
        return self._compute_step(self.program.signs)

    @cached_property
    def relaxed_step(self) -> Step:
        """Newton's step towards the optimum of the relaxation, where no h_r may be negative."""
        return self._compute_step(self.program.cone)

    @property
    def is_concave(self) -> bool:
        """Whether L is concave in theta here. A stationary point is then a local maximum."""
        eigenvalues = np.linalg.eigvalsh(self.negative_hessian)
        return bool(np.all(eigenvalues > -EIGENVALUE_TOLERANCE * self.program.total_weight))

    @property
    def violation(self) -> float:
        """The largest constraint violation."""
        slack = self.slack / self.program.total_weight
        return float(np.where(self.program.is_inequality, -slack, np.abs(slack)).max())

    @property
    def mass_excess(self) -> float:
        """The largest excess of a population's total mass over 1, which the relaxation also forbids."""
        return -float(self.slack[: self.program.population_count].min()) / self.program.total_weight

    @cached_property
    def _whitened(self) -> _Whitened:
        root = compute_inverse_sqrt(self.negative_hessian)
        return _Whitened(self.program.null_space @ root, root.T @ self.gradient, root.T @ self.mixed)

    def _compute_step(self, rows: np.ndarray) -> Step:
        """Return the step to the saddle of L's quadratic model, among multipliers with ``rows @ y >= 0``.

        Maximising the model over theta leaves a convex quadratic in y, which is then minimised.
        """
        to_theta, score, mixed = self._whitened
        gradient = self.slack + score @ mixed
        hessian = self.slack_hessian + mixed.T @ mixed
        minimum = minimize_quadratic(gradient, hessian, rows, self.multipliers)
        return Step(
            theta=to_theta @ (score + mixed @ minimum.displacement),
            multipliers=minimum.displacement,
            decrement=float(score @ score) + minimum.decrement,
        )


def compute_tilts(theta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return theta_r' Q_i for a flat `theta`, with shape (m + 1, nodes)."""
    column_count = len(points)
    with_baseline = np.concatenate([np.zeros(column_count), theta]).reshape(-1, column_count)
    return np.asarray(with_baseline @ points)


def _compute_masked_tilts(nodes: Nodes, theta: np.ndarray, block: slice = slice(None)) -> np.ndarray:
    """Return the tilts at a `block` of the nodes, with -inf where separation leaves a population no mass."""
    scores = compute_tilts(theta, nodes.points[:, block])
    return scores if nodes.term_mask is None else np.where(nodes.term_mask[:, block], scores, -np.inf)


def compute_log_mass_ratios(point: LagrangianState) -> np.ndarray:
    """Return u_i + theta_r' Q_i: the log of n times each population's mass on a unit of weight at each node.

    The masses that maximise the Lagrangian have exp(-u_i) = sum_r h_r(x_i) exp(theta_r' Q_i).
    """
    program = point.program
    scores = _compute_masked_tilts(program.nodes, point.theta)
    scores -= scores.max(axis=0)
    totals = np.zeros(len(program.nodes))
    for j, coefficient in enumerate(point.multipliers @ program.matrix):
        feature = program.nodes.evaluate_features(program.cuts[[j]])[0]
        totals += coefficient * feature * np.exp(scores[program.population_indices[j]])
    return np.asarray(scores - np.log(totals))


class _Sums(NamedTuple):
    """The weighted sums over the nodes that L and its derivatives need.

    Write D_i = sum_r h_r(x_i) exp(theta_r' Q_i), and P_ir for the fraction of D_i that is population r's. Let
    a_i stack P_ir Q_i over r >= 1. Let b_i hold g_j(x_i) exp(theta_r' Q_i) / D_i for each moment j, where r
    is its population. Each field but the first is sum_i w_i times the product that its name spells.
    """

    log_d: float
    a: np.ndarray
    b: np.ndarray
    aa: np.ndarray
    ab: np.ndarray
    bb: np.ndarray
    aq: np.ndarray
    qb: np.ndarray


def _accumulate_sums(
    program: MomentProgram, nodes: Nodes, theta: np.ndarray, multipliers: np.ndarray
) -> _Sums | None:
    """Compute the sums in one pass. They are blocks of the Gram matrix of (a_i, b_i, Q_i).

    The DEL's own kernel does not apply. It works with log rho_r, and h_r may be negative.
    """
    population_count = program.population_count
    is_member = program.population_indices == np.arange(population_count)[:, None]
    coefficients = np.where(is_member, multipliers @ program.matrix, 0.0)  # Row r makes h_r of the features.
    a = slice(0, len(theta))
    b = slice(a.stop, a.stop + len(program.cuts))
    q = slice(b.stop, b.stop + len(nodes.points))

    gram = np.zeros((q.stop, q.stop))
    logs = []
    length = max(MIN_BLOCK_LENGTH, BLOCK_ELEMENT_COUNT // len(gram))
    for start in range(0, len(nodes), length):
        block = slice(start, start + length)
        points = nodes.points[:, block]
        scores = _compute_masked_tilts(nodes, theta, block)
        max_scores = scores.max(axis=0)
        tilted_features = np.exp(scores - max_scores)[program.population_indices]
        tilted_features[population_count:] *= nodes.evaluate_features(
            program.cuts[population_count:], block
        )  # The rest are 1.
        terms = coefficients @ tilted_features
        totals = terms.sum(axis=0)
        if not totals.min() > 0:
            return None
        logs.append(nodes.weights[block] @ (max_scores + np.log(totals)))
        weighted_points = ((terms[1:] / totals)[:, None] * points).reshape(len(theta), -1)
        stacked = np.vstack([weighted_points, tilted_features / totals, points])
        gram += (stacked * nodes.weights[block]) @ stacked.T
    if not np.abs(gram).max() < MAX_MEAN_SQUARE * program.total_weight:
        return None

    intercept_index = q.start  # The first entry of Q is 1.
    return _Sums(
        log_d=math.fsum(logs),
        a=gram[a, intercept_index],
        b=gram[b, intercept_index],
        aa=gram[a, a],
        ab=gram[a, b],
        bb=gram[b, b],
        aq=gram[a, q],
        qb=gram[q, b],
    )


@np.errstate(all="ignore")
def evaluate_lagrangian(
    program: MomentProgram, theta: np.ndarray, multipliers: np.ndarray, nodes: Nodes | None = None
) -> LagrangianState | None:
    """Return L on `nodes`, by default the program's own. Return None if a mass is negative or diverges."""
    if nodes is None:
        nodes = program.nodes
    sums = _accumulate_sums(program, nodes, theta, multipliers)
    if sums is None:
        return None

    # Entry k of the flat theta multiplies row term_index[k] of Q, in population population_index[k].
    column_count = len(nodes.points)
    population_index, term_index = np.divmod(np.arange(column_count, column_count + len(theta)), column_count)
    negative_hessian = (
        np.where(population_index[:, None] == population_index, sums.aq[:, term_index], 0.0) - sums.aa
    )
    mixed = sums.ab - np.where(
        population_index[:, None] == program.population_indices, sums.qb[term_index], 0.0
    )

    n = program.total_weight
    null_space = program.null_space
    matrix = program.matrix
    rhs = program.rhs - program.theta_matrix @ theta
    largest_term = np.abs(theta).reshape(-1, column_count).sum(axis=1).max() + np.abs(multipliers).sum()
    return LagrangianState(
        program,
        theta,
        multipliers,
        value=math.fsum([theta @ program.sums, n * (multipliers @ rhs - 1), -sums.log_d]),
        roundoff_error=2 * EPSILON * n * float(largest_term),
        gradient=(program.sums - sums.a - n * multipliers @ program.theta_matrix) @ null_space,
        negative_hessian=null_space.T @ negative_hessian @ null_space,
        slack=n * rhs - matrix @ sums.b,
        slack_hessian=matrix @ sums.bb @ matrix.T,
        mixed=null_space.T @ (mixed @ matrix.T - n * program.theta_matrix.T),
    )
