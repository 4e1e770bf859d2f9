"""The maximum under one statement about means, CDFs or quantiles.

The statement's equalities on beta alone are fitted first, with the DEL. That fit is the starting point, and
an upper bound on the likelihood. With each quantile held in a range, the rest of the statement is one
`MomentProgram`. An engine solves its relaxation and, if that is not tight, a local search follows. Where
quantiles are compared with each other, this is repeated in a search over their values.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.mass_program import MomentProgram
from drmcvx.likelihood.model import Model
from drmcvx.solving.dispatch import solve
from drmcvx.solving.moments.acceptance import Engine, Maximum, search_locally, solve_relaxation
from drmcvx.solving.moments.branch_and_bound import find_best_box
from drmcvx.solving.moments.lagrangian import LagrangianState
from drmcvx.solving.moments.newton_engine import MomentNewtonEngine
from drmcvx.solving.moments.quantiles import Box, QuantileRange, QuantileRows
from drmcvx.solving.moments.reduction import extract_beta_hypothesis, make_unidentified_error
from drmcvx.solving.moments.support import get_support
from drmcvx.solving.moments.translation import build_program
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.messages import format_option

MAX_SPLITS = 1_000  # A few seconds of search over compared quantiles, after which the fit is marked as local.
MAX_LOCAL_SPLITS = 50  # A local search in each box costs far more than a relaxation, and gives no bound.
SEPARATION_TOLERANCE = 1e-9  # A constraint with a smaller slope along a separating direction is constant.


class MomentMaximizer:
    """Finds the maximum under `statement`. `base` is the fit under its equalities on beta alone."""

    def __init__(self, model: Model, statement: MomentConstraints, options: Options) -> None:
        self.model = model
        self.linear_constraints = statement
        self.options = options
        self.on_beta = extract_beta_hypothesis(statement)
        self.base = solve(model, self.on_beta, options)
        self._quantile_rows = QuantileRows(statement, get_support(model).x, model.samples.censoring.limits)
        self._cached_maxima: dict[Hashable, Maximum] = {}
        self._warm_start: LagrangianState | None = None  # In a search, each solve starts from the one before.

    def maximum(self, *, searching: bool, local: bool) -> tuple[Maximum, Box]:
        """Return the maximum, with the ranges in which it holds the quantiles.

        `searching` marks one solve of many. Those go to Newton's method, unless an engine or a solver is
        named. `local` allows a local search where the relaxation is not tight.
        """
        rows = self._quantile_rows
        root_box = rows.make_root_box()
        if root_box is None:
            return Maximum(bound=-math.inf), ()
        box: Box | None = root_box
        bound = -math.inf
        if rows.split(root_box) is not None:
            box, bound = find_best_box(
                root_box, rows.split, lambda box: self._maximize_in_box(box, local=False).bound, MAX_SPLITS
            )
        if box is None:
            return Maximum(bound), ()
        best = self._maximize_in_ranges(rows.to_observable_box(box), searching=searching, local=local)
        bound = max(best.bound, bound)

        # If the relaxation was not tight in that box, another may hold a better feasible point.
        if local and box is not root_box and best.relaxed is None:
            other_box, _ = find_best_box(
                root_box,
                rows.split,
                lambda box: self._maximize_in_box(box, local=True).loglik,
                MAX_LOCAL_SPLITS,
            )
            if other_box is not None and self._maximize_in_box(other_box, local=True).loglik > best.loglik:
                best = self._maximize_in_box(other_box, local=True)
                box = other_box

        censored_ranges = [
            interval for interval in rows.find_unresolved_ranges(box) if not rows.is_observed(interval)
        ]
        if censored_ranges:
            raise make_unidentified_error(censored_ranges[0].quantile)
        return replace(best, bound=bound), rows.to_observable_box(box)

    def _maximize_in_box(self, box: Box, *, local: bool) -> Maximum:
        """Return the maximum with the quantiles in `box`. If the engines fail, the base fit bounds it."""
        support = get_support(self.model)
        ranges = self._quantile_rows.to_observable_box(box)
        # Ranges that hold the same observations give equivalent constraints.
        key = (
            local,
            *((support.cut(interval.low, "left"), support.cut(interval.high)) for interval in ranges),
        )
        if key not in self._cached_maxima:
            try:
                maximum = self._maximize_in_ranges(ranges, searching=True, local=local)
            except SolverError:
                maximum = Maximum(bound=float(self.base.state.value) + self.base.gap)
            self._cached_maxima[key] = (
                maximum if local else Maximum(maximum.bound)
            )  # Drop the points to save memory.
        return self._cached_maxima[key]

    def _maximize_in_ranges(
        self, ranges: Sequence[QuantileRange], *, searching: bool, local: bool
    ) -> Maximum:
        """Return the maximum with the quantiles in `ranges`, from the first engine that succeeds."""
        programs = self._build_programs(ranges)
        if not programs:
            return Maximum(bound=-math.inf)
        tol = self.options.tol
        base_loglik = float(self.base.state.value)
        warm_start = self._warm_start if searching else None
        for name in self.options.list_engines(is_search=searching):
            maximum = solve_relaxation(
                programs[0], self._make_engine(name), tol=tol, base_loglik=base_loglik, warm_start=warm_start
            )
            if maximum is None:
                continue
            self._warm_start = maximum.relaxed
            if local:
                maximum = search_locally(maximum, programs, tol)
            return replace(maximum, engine=name)
        raise SolverError(
            "No answer passed the certificate (" + format_option("tol", tol) + "), so none is returned.",
            remedy=(
                "Extreme outliers, or a hypothesis very far from the data, can cause this: check the "
                "hypothesis's units, use a basis that grows more slowly (log(x) in place of x**2), or "
                "try another "
            )
            + format_option("engine")
            + " or a larger "
            + format_option("tol")
            + ".",
        )

    def _build_programs(self, ranges: Sequence[QuantileRange]) -> list[MomentProgram]:
        """Return the program around the base fit, if it is attainable.

        With separated samples the base fit is a limit, in which some masses vanish. The constraints may be
        better met with a finite theta, so a program without that limit follows.
        """
        base = self.base
        candidate_programs = [
            build_program(
                self.model,
                self.linear_constraints,
                ranges,
                origin=base.state.theta,
                null_space=base.null_space,
                term_mask=base.likelihood.term_mask,
            )
        ]
        if base.unbounded is not None:
            region = self.model.region(self.on_beta)
            origin = region.project_on_equalities(np.zeros(self.model.likelihood.parameter_count))
            candidate_programs.append(
                build_program(
                    self.model, self.linear_constraints, ranges, origin=origin, null_space=region.null_space
                )
            )
        programs = [program for program in candidate_programs if program is not None and program.is_feasible]

        for program in programs:
            if (
                base.unbounded is not None
                and np.abs(program.theta_matrix @ base.unbounded).max() > SEPARATION_TOLERANCE
            ):
                raise DRMError(
                    "The samples are separated, so a beta in this hypothesis has no estimate.",
                    remedy="Beside means, CDFs and quantiles, constrain that beta by equalities of its own.",
                )
        return programs

    def _make_engine(self, name: str) -> Engine:
        if name == "newton":
            return MomentNewtonEngine()
        from drmcvx.solving.moments.conic_engine import MomentConicEngine  # Importing cvxpy takes a second.

        return MomentConicEngine(compress=name == "conic", solver=self.options.solver)
