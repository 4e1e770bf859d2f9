import json
import warnings

import numpy as np
import pytest
from oracles import mnlogit

import drmcvx as drm
from drmcvx.testing import check_fitter, problems


def test_problems_are_seeded_and_varied():
    test_problems = list(problems(200))
    assert {len(problem.samples) for problem in test_problems} == set(range(2, 13))
    assert {problem.basis.count(",") + 1 for problem in test_problems} == set(range(1, 6))
    assert min(len(sample) for problem in test_problems for sample in problem.samples) == 10
    np.testing.assert_array_equal(list(problems(5))[4].samples[1], test_problems[4].samples[1])
    assert next(problems(1, rng=1)).samples[0][0] != test_problems[0].samples[0][0]


def test_correct_fitter_passes_easy_problems():
    report = check_fitter(lambda samples, q: mnlogit(samples, q)[0], order="statsmodels", count=3)
    assert report.ok
    assert report.summary().startswith("3 of 3 problems passed")


def test_silent_failure_is_reported():
    def fit_zeros(samples, q):
        return np.zeros((len(samples) - 1) * (q(samples[0]).shape[1] + 1))

    report = check_fitter(fit_zeros, count=3)
    assert not report
    assert not report.table["warned"].any()
    first = report.problems[0]
    expected = mnlogit(first.samples, drm.DRM(first.samples, first.basis)._analysis.basis)[1]
    assert report.table["shortfall"][0] == pytest.approx(expected)
    assert len(json.loads(json.dumps(report.to_dict(), allow_nan=False))["problems"]) == 3


def test_check_fitter_records_exception():
    report = check_fitter(lambda samples, q: 1 / 0, count=2)
    assert "ZeroDivisionError" in report.summary()
    assert report.table["warned"].all()


def test_summary_counts_every_problem():
    calls = iter(range(5))

    def fit_unreliably(samples, q):
        call = next(calls)
        theta = drm.DRM(samples, q).fit(engine="newton").theta
        if call == 2:
            warnings.warn("did not converge", stacklevel=1)
        if call == 3:
            raise np.linalg.LinAlgError("singular")
        return theta * {0: 1, 1: -1, 2: 2, 4: np.nan}[call]

    report = check_fitter(fit_unreliably, count=5)
    title, by_kind, by_cause, _ = report.summary().split("\n\n")
    assert title == "1 of 5 problems passed (1 silently wrong, 1 wrong with a warning, 2 no estimate)"
    counts = np.array([line.split()[1:6] for line in by_kind.splitlines()[1:]], dtype=int)
    assert counts.sum(axis=0).tolist() == [5, 1, 1, 1, 2]
    assert sum(int(line.split()[-1]) for line in by_cause.splitlines()[1:]) == 4
