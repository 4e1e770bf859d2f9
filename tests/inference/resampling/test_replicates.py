import contextlib
import io
import os
import signal
import subprocess
import sys
import threading
from functools import partial

import joblib
import numpy as np
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.inference.resampling import replicates
from drmcvx.utils.notes import emit_warnings


def draw_uniform(count, rng, rows=slice(None)):
    return rng.random(count)[rows]


def run_and_warn(work=draw_uniform, total=23, rng=0, n_jobs=None, **options):
    rows = replicates.run_replicates(work, total, 5, rng=rng, n_jobs=n_jobs, title="title", **options)
    emit_warnings(replicates.make_interruption_notes(len(rows), total, "replicates"))
    return rows


def test_replicates_are_distinct_and_seeded():
    assert len(set(run_and_warn())) == 23
    assert (run_and_warn() == run_and_warn(rng=np.random.default_rng(0))).all()
    assert not set(run_and_warn()) & set(run_and_warn(rng=1))
    rng = np.random.default_rng(0)
    assert not set(run_and_warn(rng=rng)) & set(run_and_warn(rng=rng))


@pytest.mark.parametrize("piece", [1, 2, 5, 9])
def test_draws_independent_of_piece_length(piece):
    assert (run_and_warn(piece=piece) == run_and_warn(total=40)[:23]).all()


def test_draws_independent_of_n_jobs():
    with joblib.parallel_config(backend="threading"):
        assert (run_and_warn(n_jobs=3) == run_and_warn()).all()


def test_backend_without_generator_support():
    class Gathering(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    with joblib.parallel_config(backend=Gathering()):
        assert (run_and_warn(n_jobs=2) == run_and_warn()).all()


class LossyPickleBasis:
    """A basis function whose exponent is lost by pickling."""

    def __init__(self, power=1):
        self.power = power

    def __call__(self, x):
        return x**self.power

    def __reduce__(self):
        return partial, (np.multiply, 1.0)


@pytest.mark.parametrize("job", ["bootstrap", "simulate"])
def test_work_altered_by_pickling_raises(job):
    model = drm.DRM(list(np.random.default_rng(0).gamma(3, size=(2, 30))), LossyPickleBasis(2))
    jobs = {
        "bootstrap": partial(model.test, calibration="bootstrap", n_resamples=9),
        "simulate": partial(
            drm.simulate, [stats.gamma(3)] * 2, [30, 30], LossyPickleBasis(2), n_replicates=9
        ),
    }
    jobs[job](rng=0)
    with pytest.raises(drm.DRMError, match="n_jobs"):
        jobs[job](rng=0, n_jobs=2)


def test_unpicklable_work_raises():
    lock = threading.Lock()
    with pytest.raises(drm.DRMError):
        run_and_warn(lambda count, rng: rng.random(count) + lock.locked(), n_jobs=2)


def make_interrupting_work(call):
    calls = iter(range(1, 100))

    def work(count, rng):
        if next(calls) == call:
            raise KeyboardInterrupt
        return rng.random(count)

    return work


def test_interrupt_returns_completed_replicates():
    with pytest.warns(drm.DRMWarning, match="after 10 of 23"):
        assert (run_and_warn(make_interrupting_work(3)) == run_and_warn()[:10]).all()
    with pytest.raises(KeyboardInterrupt):
        run_and_warn(make_interrupting_work(1))


def test_nested_interrupt_stops_outer_run():
    inner = make_interrupting_work(8)
    with pytest.warns(drm.DRMWarning, match="after 5 of 23") as caught:
        assert len(run_and_warn(lambda count, rng: run_and_warn(inner, rng=rng)[:count])) == 5
    assert len(caught) == 1


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_requires_terminal(terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr("drmcvx.utils.progress.DELAY", 0)
    with contextlib.redirect_stderr(Stream()) as stream:
        run_and_warn()
    assert ("title" in stream.getvalue()) == terminal


LONG_RUNNING_SCRIPT = """
import signal, sys, time, tqdm
from drmcvx.utils.notes import emit_warnings
from drmcvx.inference.resampling import replicates

def work(count, rng):
    time.sleep(0.01)
    return rng.random(count)

signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background inherits it ignored.
tqdm.tqdm.update = lambda bar, count: print("running", flush=True)
kept = len(replicates.run_replicates(work, 10**9, 5, rng=0, n_jobs=int(sys.argv[1]), title="title"))
emit_warnings(replicates.make_interruption_notes(kept, 10**9, "replicates"))
print("kept", kept)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_sigint_exits_cleanly(n_jobs):
    command = [sys.executable, "-c", LONG_RUNNING_SCRIPT, str(n_jobs)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 0
    assert f"Interrupted after {int(output.split()[-1]):,} of" in errors
    assert "Traceback" not in errors
