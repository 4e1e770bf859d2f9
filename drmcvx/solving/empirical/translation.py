"""From a statement about means, CDF values and ranges of quantiles to an `EmpiricalProgram`.

The CDF points that a statement gives for one population cut the line into cells. If the statement does not
name that population's mean, only the cells' probabilities matter. Each cell is then one support point, and a
cell with no observation may get probability too, which makes the statistic the multinomial likelihood ratio.
If it names the mean, the support is the observed values: a small probability far away would give any mean.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drmcvx.language.linear import ConstraintRows, RowEchelonForm
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.empirical_program import EmpiricalProgram, SortedSample
from drmcvx.solving.moments.quantiles import QuantileRange
from drmcvx.utils.exceptions import DRMError

type SortedSamples = Mapping[int, SortedSample]
"""The samples that a statement names, by the index of their population."""


class Expectation(NamedTuple):
    """F(`threshold`) of one `population` or, if `threshold` is None, its mean."""

    population: int
    threshold: float | None


class Support:
    """The support points of one population, and the features on them."""

    def __init__(self, sample: SortedSample, thresholds: Sequence[float | None]) -> None:
        self.sample = sample
        self.cell_ends = np.unique([*(each for each in thresholds if each is not None), math.inf])
        self.has_mean = None in thresholds
        stops = sample.values.searchsorted(self.cell_ends, "right")
        self.values_per_cell = np.diff(stops, prepend=0)
        self.center = sample.mean if self.has_mean else 0.0
        self.scale = 0.0
        if not self.has_mean:
            self.probabilities = np.diff(sample.cumulative[stops], prepend=0.0)
            self.features = np.eye(len(stops))
            return

        is_occupied = self.values_per_cell > 0
        self.cell_ends = self.cell_ends[is_occupied]
        self.probabilities = sample.probabilities
        self.features = np.eye(len(self.cell_ends)).repeat(self.values_per_cell[is_occupied], axis=1)
        if len(sample.values) > len(self.cell_ends):  # Otherwise the cells determine the mean.
            deviations = sample.values - self.center
            self.scale = float(np.abs(deviations).max())
            self.features = np.vstack([self.features, deviations / self.scale])

    def get_coefficients(self, threshold: float | None) -> np.ndarray:
        """Return the combination of the moments that is F(`threshold`), or the mean less `center`."""
        coefficients = np.zeros(len(self.features))
        if threshold is not None:
            coefficients[: len(self.cell_ends)] = self.cell_ends <= threshold
        elif self.scale:
            coefficients[-1] = self.scale
        else:
            coefficients[:] = self.sample.values - self.center
        return coefficients

    def compute_value_ratios(self, fitted: np.ndarray) -> np.ndarray:
        """Return each distinct value's probability over its empirical one, from the `fitted` support."""
        is_observed = self.probabilities > 0
        ratios = fitted[is_observed] / self.probabilities[is_observed]
        return ratios if self.has_mean else ratios.repeat(self.values_per_cell[is_observed])


class Translation:
    """The `program` of `statement` with its quantiles in `ranges`. It is None if they contradict each other.

    Attributes
    ----------
    supports : dict
        The `Support` of each named population, in the program's order.
    """

    def __init__(
        self, samples: SortedSamples, statement: MomentConstraints, ranges: Sequence[QuantileRange]
    ) -> None:
        expectations, equalities, inequalities = _restate_in_expectations(samples, statement, ranges)
        self.supports = {
            k: Support(sample, [each.threshold for each in expectations if each.population == k])
            for k, sample in samples.items()
        }
        self.program: EmpiricalProgram | None = None

        totals = self.expand([Expectation(k, math.inf) for k in samples])[0]
        total_is_one = ConstraintRows(totals, np.ones(len(totals)), ("",) * len(totals))
        matrix, offsets = self.expand(expectations)
        equalities = total_is_one + _substitute(equalities, matrix, offsets)
        try:
            echelon = RowEchelonForm(equalities)
            inequalities = echelon.filter_inequalities(_substitute(inequalities, matrix, offsets))
        except DRMError:
            return
        self.program = self._build_program(equalities[echelon.independent_rows], inequalities)

    def expand(self, expectations: Sequence[Expectation]) -> tuple[np.ndarray, np.ndarray]:
        """Return a matrix and offsets such that the `expectations` are ``matrix @ moments + offsets``."""
        lengths = [len(support.features) for support in self.supports.values()]
        starts = dict(zip(self.supports, np.cumsum(lengths) - lengths, strict=True))
        matrix = np.zeros((len(expectations), sum(lengths)))
        offsets = np.zeros(len(expectations))
        for i, (k, threshold) in enumerate(expectations):
            coefficients = self.supports[k].get_coefficients(threshold)
            matrix[i, starts[k] : starts[k] + len(coefficients)] = coefficients
            if threshold is None:
                offsets[i] = self.supports[k].center
        return matrix, offsets

    def _build_program(self, equalities: ConstraintRows, inequalities: ConstraintRows) -> EmpiricalProgram:
        supports = self.supports.values()
        starts = [
            np.where(each.probabilities > 0, each.probabilities, 1 / each.sample.size) for each in supports
        ]
        A_eq, b_eq = _normalize_rows(equalities)
        A_ineq, b_ineq = _normalize_rows(inequalities)
        return EmpiricalProgram(
            features=[each.features for each in supports],
            weights=np.concatenate([each.probabilities * each.sample.size for each in supports]),
            start=np.concatenate(starts),
            A_eq=A_eq,
            b_eq=b_eq,
            A_ineq=A_ineq,
            b_ineq=b_ineq,
        )


def _restate_in_expectations(
    samples: SortedSamples, statement: MomentConstraints, ranges: Sequence[QuantileRange]
) -> tuple[list[Expectation], ConstraintRows, ConstraintRows]:
    """Return the expectations, and the equalities and inequalities (>=) on them.

    The p-quantile lies between low and high when F(low-) <= p <= F(high). Those rows take the place of the
    statement's rows on quantiles.
    """
    linear = [each for each in statement.referenced_quantities if each.kind != "quantile"]
    columns = [statement.size + statement.quantities.index(each) for each in linear]
    expectations = [Expectation(each.populations[0], each.argument) for each in linear]
    width = len(expectations) + 2 * len(ranges)

    def select_linear_rows(rows: ConstraintRows) -> ConstraintRows:
        return (
            ConstraintRows(rows.matrix[:, columns], rows.rhs, rows.names)
            .where(~statement.find_quantile_rows(rows))
            .pad_columns(width)
        )

    equalities = select_linear_rows(statement.equalities)
    inequalities = select_linear_rows(statement.inequalities)
    points = [(quantile.populations[0], low) for quantile, low, high in ranges if low == high]
    for quantile, low, high in ranges:
        (k,) = quantile.populations
        p = np.array([quantile.argument])
        below_low = math.nextafter(low, -math.inf)
        lower_row, upper_row = np.eye(2, width, len(expectations))[:, None]
        upper_side = ConstraintRows(upper_row, p, (str(quantile),))
        is_lone_point = low == high and points.count((k, low)) == 1
        if is_lone_point and samples[k].get_cdf(below_low) == samples[k].get_cdf(high):
            equalities += upper_side  # No observation is at that point, so both sides are the same row.
            expectations += [Expectation(k, high)] * 2
        else:
            expectations += [Expectation(k, below_low), Expectation(k, high)]
            inequalities += ConstraintRows(-lower_row, -p, (str(quantile),)) + upper_side
    return expectations, equalities, inequalities


def _substitute(rows: ConstraintRows, matrix: np.ndarray, offsets: np.ndarray) -> ConstraintRows:
    """Return `rows` in the moments, given that their unknowns are ``matrix @ moments + offsets``."""
    shifted = ConstraintRows(np.column_stack([rows.matrix, rows.rhs]), rows.rhs, rows.names)
    rhs = shifted.change_variables(np.append(-offsets, 1.0)[:, None]).matrix[
        :, 0
    ]  # Roundoff error becomes 0.
    return ConstraintRows(rows.change_variables(matrix).matrix, rhs, rows.names)


def _normalize_rows(rows: ConstraintRows) -> tuple[np.ndarray, np.ndarray]:
    largest = np.abs(rows.matrix).max(axis=1)
    return rows.matrix / largest[:, None], rows.rhs / largest
