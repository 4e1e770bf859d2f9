"""Fitting a model under a hypothesis on beta."""

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.language.hypothesis import Hypothesis, make_unrestricted_hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.solving.dispatch import solve
from drmcvx.solving.options import Options


def fit_model(model: Model, hypothesis: Hypothesis | None, options: Options) -> FitRecord:
    """Return the fit, which is free when `hypothesis` is None. Only public callers emit warnings."""
    engine = options.engine or "conic"
    if hypothesis is None or hypothesis.is_free:

        def compute_free_fit() -> FitRecord:
            free_hypothesis = make_unrestricted_hypothesis(model.parameters)
            return FitRecord(model, free_hypothesis, solve(model, free_hypothesis, options), engine)

        return model.get_or_compute(("free fit", engine, options.solver, options.tol), compute_free_fit)
    return FitRecord(model, hypothesis, solve(model, hypothesis, options), engine)
