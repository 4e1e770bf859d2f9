"""One interface to SciPy's two kinds of distribution: frozen, as ``norm(0, 1)``, and new, as ``Normal()``."""

import copyreg
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from drmcvx.data.labels import to_label_dict
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.type_aliases import Label

_QUARTILE_PROBABILITIES = np.array([0.25, 0.5, 0.75])

type ScipyDistribution = Any
"""A SciPy distribution, frozen or of the newer kind. They share no public class."""

type ScipyDistributions = Sequence[ScipyDistribution] | Mapping[Any, ScipyDistribution]

# Called with no arguments, as pickle and copy would call it, this class makes the standard normal instead.
copyreg.pickle(stats.Normal, lambda distribution: (object.__new__, (stats.Normal,), vars(distribution)))


def parse_populations(populations: object) -> dict[Label, ScipyDistribution]:
    """Return `populations` as a mapping by label. A list is labelled 0 to m."""
    if isinstance(populations, str | set | frozenset) or not np.iterable(populations):
        raise DRMError("populations must be a list of SciPy distributions, or a mapping from label to one.")
    return to_label_dict(populations)


def is_distribution(candidate: object) -> bool:
    """Return whether `candidate` has a density or a mass function."""
    return hasattr(candidate, "logpdf") or hasattr(candidate, "logpmf")


class Atoms(NamedTuple):
    """The points of a distribution that has finitely many, and their masses."""

    points: np.ndarray
    masses: np.ndarray


class Distribution:
    """A validated univariate SciPy distribution, `source`. `name` identifies it in error messages.

    Attributes
    ----------
    text : str
        Its display text, such as "gamma(2)".
    is_discrete : bool
    low, high : float
        The ends of its support.
    quartiles : ndarray, shape (3,)
    """

    def __init__(self, source: ScipyDistribution, name: str) -> None:
        self.source = _freeze_distribution(source, name)
        self.text = _format_distribution(self.source)
        self.is_discrete = _is_discrete(self.source)
        with np.errstate(all="ignore"):
            low, high = self.source.support()
        if np.size(low) != 1 or np.size(high) != 1:
            raise DRMError(
                f"{name}, {self.text}, has arrays for parameters.", remedy="Give one distribution."
            )
        self.low = float(np.ravel(low)[0])
        self.high = float(np.ravel(high)[0])
        self.quartiles = self.quantile(_QUARTILE_PROBABILITIES)
        if not (self.low <= self.high and np.isfinite(self.quartiles).all()):
            raise DRMError(
                f"{name}, {self.text}, has invalid parameters.", remedy="Check them against SciPy's manual."
            )
        self._initial_fingerprint = self._compute_fingerprint()

    def _compute_fingerprint(self) -> np.ndarray:
        """Return a few numbers that would change if the distribution did."""
        return np.concatenate([self.quantile(_QUARTILE_PROBABILITIES), self.log_density(self.quartiles)])

    def __setstate__(self, state: dict[str, object]) -> None:
        """Check a copy against the original, as some of SciPy's objects lose their parameters in pickling."""
        vars(self).update(state)
        if not np.allclose(
            self._compute_fingerprint(), self._initial_fingerprint, rtol=1e-9, atol=0, equal_nan=True
        ):
            raise DRMError(
                f"{self.text} was changed by pickling or copying.", remedy="Build the design again."
            )

    @property
    def median(self) -> float:
        return self.quartiles[1]

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles at the probabilities `p`."""
        return self._call("ppf" if hasattr(self.source, "ppf") else "icdf", p)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density or log mass. It is NaN where SciPy fails, as it may far out in a tail."""
        try:
            return self._call("logpmf" if self.is_discrete else "logpdf", x)
        except ArithmeticError, ValueError:
            if x.size == 1:
                return np.full(x.shape, np.nan)
            return np.concatenate([self.log_density(half) for half in np.array_split(x, 2)])

    def get_atoms(self) -> Atoms | None:
        """Return the points of ``rv_discrete(values=...)``, which need not be integers. Others give None."""
        family = getattr(self.source, "dist", None)
        if family is None or not hasattr(family, "xk"):
            return None
        location = self.low - family.xk[0]
        return Atoms(family.xk + location, np.asarray(family.pk, dtype=float))

    def _call(self, method: str, argument: np.ndarray) -> np.ndarray:
        # Overflow in a far tail is expected. Callers check the returned values.
        with np.errstate(all="ignore"), suppress_warnings():
            return np.asarray(getattr(self.source, method)(argument), dtype=float).reshape(argument.shape)


def _freeze_distribution(source: ScipyDistribution, name: str) -> ScipyDistribution:
    """Return a fully specified distribution. A family without shape parameters is frozen at its defaults."""
    if isinstance(source, type) or getattr(source, "numargs", 0) > 0:
        raise DRMError(
            f"{name} is a family of distributions.", remedy="Give it parameters, as in stats.gamma(2)."
        )
    if isinstance(source, stats.rv_continuous | stats.rv_discrete):
        source = source()
    if not (is_distribution(source) and hasattr(source, "support")):
        raise DRMError(
            f"{name} must be a univariate SciPy distribution, not {type(source).__name__}.",
            remedy="For vector data, give Design a sample from the baseline, of shape (n, dimension).",
        )
    return source


def _is_discrete(source: ScipyDistribution) -> bool:
    family = getattr(source, "dist", None)
    if family is not None:
        return isinstance(family, stats.rv_discrete)
    # SciPy does not export the base class of its newer discrete distributions.
    return any(base_class.__name__ == "DiscreteDistribution" for base_class in type(source).__mro__)


def _format_distribution(source: ScipyDistribution) -> str:
    family = getattr(source, "dist", None)
    if family is None:
        return truncate_text(" ".join(str(source).split()))
    arguments = [str(value) for value in source.args]
    arguments += [f"{key}={value}" for key, value in source.kwds.items()]
    return truncate_text(f"{family.name}({', '.join(arguments)})")
