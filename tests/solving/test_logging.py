"""Iterations are logged at level DEBUG, and accepted solutions at level INFO."""

import logging

import cvxpy as cp
import pytest

import drmcvx as drm


def get_record_arguments(caplog, module, level):
    name = f"drmcvx.solving.{module}"
    return [record.args for record in caplog.records if (record.name, record.levelno) == (name, level)]


@pytest.fixture
def model(normals):
    return drm.DRM(normals, "x, x**2")


@pytest.mark.parametrize("engine", ["conic", "newton"])
def test_fit_logs_iterations_and_accepted_solution(caplog, model, engine):
    with caplog.at_level(logging.DEBUG, logger="drmcvx"):
        fit = model.fit(engine=engine)
    iterations = get_record_arguments(caplog, "acceptance", logging.DEBUG)
    indices, logliks, gaps, _, _ = zip(*iterations, strict=True)
    assert indices == tuple(range(len(iterations)))
    assert gaps[0] > 1e-8
    assert (fit.loglik, fit.gap) in zip(logliks, gaps, strict=True)
    [(loglik, gap, _)] = get_record_arguments(caplog, "acceptance", logging.INFO)
    assert (loglik, gap) == (fit.loglik, fit.gap)


def test_convex_fit_logs_one_accepted_solution(caplog, model):
    with caplog.at_level(logging.DEBUG, logger="drmcvx"):
        fit = model.fit([cp.norm(model.beta[1]) <= 0.2])
    assert fit.gap in [
        gap for _, _, gap, _ in get_record_arguments(caplog, "conic.tangent_planes", logging.DEBUG)
    ]
    [(loglik, gap, _)] = get_record_arguments(caplog, "acceptance", logging.INFO)
    assert (loglik, gap) == (fit.loglik, fit.gap)


def test_bootstrap_logs_accepted_replicates(caplog, model):
    with caplog.at_level(logging.INFO, logger="drmcvx"):
        model.test(calibration="bootstrap", n_resamples=39, rng=0)
    assert (39, 39) in get_record_arguments(caplog, "newton.batch", logging.INFO)


def test_fit_is_silent_by_default(caplog, capsys, model):
    model.fit()
    assert not caplog.records
    assert capsys.readouterr() == ("", "")
