"""Compare populations under the density ratio model, by the dual empirical likelihood ratio test.

Names load on first use, so that ``drmcvx --help`` and input errors do not wait for cvxpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from drmcvx.utils.exceptions import DRMError, DRMWarning, SeparationWarning, SolverError

if TYPE_CHECKING:
    from drmcvx.fit import Fit
    from drmcvx.inference.result import TestResult
    from drmcvx.io.readers import read_samples
    from drmcvx.language.linear import LinearHypothesis
    from drmcvx.model import DRM
    from drmcvx.planning.design import Design
    from drmcvx.planning.simulation.study import simulate

__version__ = "0.4.0"

__all__ = [
    "DRM",
    "DRMError",
    "DRMWarning",
    "Design",
    "Fit",
    "LinearHypothesis",
    "SeparationWarning",
    "SolverError",
    "TestResult",
    "read_samples",
    "simulate",
]

_MODULES = ("plots", "report", "testing")

_HOMES = {
    "DRM": "model",
    "Design": "planning.design",
    "Fit": "fit",
    "LinearHypothesis": "language.linear",
    "TestResult": "inference.result",
    "read_samples": "io.readers",
    "simulate": "planning.simulation.study",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"drmcvx.{name}")
    if name in _HOMES:
        return getattr(import_module(f"drmcvx.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'drmcvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
