"""The DELR statistic of equal populations for a stack of tables, whether or not they are separated.

A table has the count of each distinct point in each sample. Permutations of small samples are often
separated, so the DEL has a supremum and no maximiser. Damped Newton steps approach that supremum
geometrically, and need no search for the separating direction.

The values have no certificate, and none is reported. They only order the tables of a permutation test, which
is valid for any function of the table, provided that the observed table goes through the same function.
"""

import numpy as np

from drmcvx.solving.newton.ascent import BatchAscent, BatchEvaluation

DECREMENT_TOLERANCE = 1e-9
MAX_ITERATIONS = 80  # The decrement of a separated table falls by a factor of e in each iteration.
RELATIVE_RIDGE = 1e-14  # Keeps the Hessian invertible along a separating direction.
RELATIVE_LOSS_ERROR = 1e-14  # The roundoff error of the loss, per observation.
MAX_BATCH_ENTRIES = 300_000  # The scores of a batch should fit in the processor's cache.


def compute_equality_statistics(points: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """Return twice the supremum of the DEL for each of `tables`, of shape (tables, samples, points).

    `points` has shape (d + 1, points), and its first row is 1.
    """
    batch_size = max(MAX_BATCH_ENTRIES // (tables[0].size * len(points)), 1)
    statistics = []
    for start in range(0, len(tables), batch_size):
        solver = _SupremumSolver(points, tables[start : start + batch_size].astype(float))
        with np.errstate(all="ignore"):
            solver.run(MAX_ITERATIONS)
        statistics.append(2 * (solver.null_loss - solver.loss))
    return np.maximum(np.concatenate(statistics), 0.0)


class _SupremumSolver(BatchAscent):
    """Newton's method from equal populations. Each intercept includes the log of its sample's proportion."""

    def __init__(self, points: np.ndarray, tables: np.ndarray) -> None:
        table_count, sample_count, _ = tables.shape
        sizes = tables.sum(axis=2)
        total_sizes = sizes.sum(axis=1)
        start = np.zeros((table_count, sample_count - 1, len(points)))
        start[:, :, 0] = np.log(sizes[:, 1:] / sizes[:, :1])
        super().__init__(start.reshape(table_count, -1), noise=RELATIVE_LOSS_ERROR * total_sizes)
        self.points = points
        self.tables = tables
        self.weights = tables.sum(axis=1, keepdims=True)
        self.null_loss = -np.sum(sizes * np.log(sizes / total_sizes[:, None]), axis=1)

    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> BatchEvaluation:
        tables = self.tables[rows]
        weights = self.weights[rows]
        table_count, sample_count, point_count = tables.shape
        term_count = len(self.points)

        scores = np.zeros(tables.shape)
        scores[:, 1:] = (theta.reshape(-1, term_count) @ self.points).reshape(table_count, -1, point_count)
        scores -= scores.max(axis=1, keepdims=True)
        exponentials = np.exp(scores)
        normalisers = exponentials.sum(axis=1, keepdims=True)
        loss = np.einsum("bki,bki->b", weights, np.log(normalisers)) - np.einsum("bki,bki->b", tables, scores)

        probabilities = exponentials[:, 1:] / normalisers
        expected_counts = weights * probabilities
        gradient = (tables[:, 1:] - expected_counts).reshape(-1, point_count) @ self.points.T

        factors = (np.sqrt(weights) * probabilities)[:, :, None] * self.points
        factors = factors.reshape(table_count, -1, point_count)
        negative_hessian = -(factors @ factors.mT)
        blocks = negative_hessian.reshape(table_count, sample_count - 1, term_count, -1, term_count)
        products = (self.points[:, None] * self.points).reshape(-1, point_count)
        moments = expected_counts.reshape(-1, point_count) @ products.T
        np.einsum("bkakc->bkac", blocks)[...] += moments.reshape(table_count, -1, term_count, term_count)
        return BatchEvaluation(loss, gradient.reshape(table_count, -1), negative_hessian)

    def update_step(self, rows: np.ndarray) -> None:
        gradient = self.gradient[rows]
        ridge = RELATIVE_RIDGE * self.weights[rows].sum(axis=2, keepdims=True) * np.eye(gradient.shape[1])
        step = np.linalg.solve(self.negative_hessian[rows] + ridge, gradient[:, :, None])[:, :, 0]
        self.step[rows] = step
        self.is_active[rows] = np.vecdot(step, gradient) > DECREMENT_TOLERANCE
