"""The default test of ``function == t`` for any t, on the scale that the interval searches use.

That scale is the *normal score*: the |z| with the same p-value. It is almost linear in t, so a root finder
needs few fits. The p-value is that of `DRM.test`, with the same calibration, so an interval ends where that
test starts to reject.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from scipy import special

from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.default_pvalue import calibrate_fits
from drmcvx.inference.nested import fit_nested_models
from drmcvx.inference.settings import Settings
from drmcvx.language.hypothesis import make_linear_hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.model import Model
from drmcvx.solving.moments.reduction import check_identified
from drmcvx.solving.options import Options
from drmcvx.utils.notes import Note

MAX_SCORE = 50.0
"""An upper bound on normal scores, above every critical value. Root finders need finite values."""


class ProfilePoint(NamedTuple):
    """The result of one test: its normal `score`, and the certified lower bound on its `statistic`."""

    score: float
    statistic: float


def convert_to_score(log_pvalue: float) -> float:
    """Return the normal score of a two-sided p-value.

    >>> round(convert_to_score(math.log(0.05)), 2)
    1.96
    """
    return min(-float(special.ndtri_exp(log_pvalue - math.log(2))), MAX_SCORE)


class Profile:
    """The tests of ``row @ (beta, quantities) == t``. `evaluate(t)` returns a cached `ProfilePoint`."""

    def __init__(
        self, model: Model, row: ConstraintRows, quantities: Sequence[Quantity], options: Options
    ) -> None:
        self.model = model
        self.row = row
        self.name = row.names[0]
        self.quantities = tuple(quantities)
        self.options = options
        if quantities:
            self.make_statement(0.0).check_kinds()
            check_identified(model, self.make_statement(0.0))
        self.fit = fit_model(model, None, options)
        self.notes: list[Note] = []
        self.evaluate = cache(self._run_test)
        self._settings = Settings(options=options).with_defaults(model)

    def make_statement(self, t: float) -> MomentConstraints:
        """Return the null hypothesis that the function equals `t`."""
        row = ConstraintRows(self.row.matrix, self.row.rhs + t, self.row.names)
        return MomentConstraints(self.quantities, row, ConstraintRows.make_empty(row.matrix.shape[1]))

    def _run_test(self, t: float) -> ProfilePoint:
        null = make_linear_hypothesis(self.name, self.make_statement(t))
        fits = fit_nested_models(self.model, null, None, self.options, searching=True)
        if fits.statistic_lower_bound == 0:  # Design effects need not exist at the estimate itself.
            return ProfilePoint(0.0, 0.0)
        log_pvalue = calibrate_fits(fits, self._settings).log_pvalue
        return ProfilePoint(convert_to_score(log_pvalue), fits.statistic_lower_bound)
