"""The record of a model. `DRM` is its public front, and all the code below that takes the record."""

from collections.abc import Callable, Hashable
from typing import cast

from drmcvx.data.samples import Samples
from drmcvx.language.basis import Basis
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.indicators import build_basis
from drmcvx.language.parameters import Parameters, check_parameter_count
from drmcvx.likelihood.dual import Likelihood
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.utils.type_aliases import BasisLike


class Model:
    """One data set with its basis, and the DEL that they make."""

    def __init__(self, samples: Samples, basis: BasisLike | Basis) -> None:
        self.samples = samples
        self.basis = build_basis(samples, basis)
        check_parameter_count(len(samples), len(self.basis))
        self.likelihood = Likelihood(samples, self.basis)
        self.coordinates = self.likelihood.coordinates
        self.parameters = Parameters(
            samples.labels, len(self.basis), self.coordinates.transform, self.basis.terms
        )
        self._remembered: dict[Hashable, object] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out what was remembered. It can be large, and a copy can compute it again."""
        return {**self.__dict__, "_remembered": {}}

    def get_or_compute[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return `compute()`, calling it only the first time that `key` is asked for.

        This is how the tests of one model share their free fit, and their conic engine.
        """
        if key not in self._remembered:
            self._remembered[key] = compute()
        return cast("T", self._remembered[key])

    def region(self, hypothesis: Hypothesis) -> LinearConstraints:
        """Return the linear part of `hypothesis`, in working coordinates."""
        return LinearConstraints.from_rows(
            hypothesis.equalities, hypothesis.inequalities, self.coordinates.transform
        )
