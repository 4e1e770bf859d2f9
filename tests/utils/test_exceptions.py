import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import drmcvx as drm
from drmcvx.utils.exceptions import suppress_warnings


def test_warning_suppression_is_thread_local():
    inside, done = threading.Event(), threading.Event()

    def hush():
        with suppress_warnings():
            warnings.warn("unheard", stacklevel=1)
            inside.set()
            done.wait(10)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        pool.submit(hush)
        inside.wait(10)
        warnings.warn("heard", stacklevel=1)
        done.set()
    assert [str(warning.message) for warning in caught] == ["heard"]


def test_concurrent_calls_preserve_warning_filters(normals):
    def work(shift):
        model = drm.DRM(normals, f"x, (x + {shift})**2")
        model.fit([model.beta[1][0] ** 2 <= 0.01])
        return model.compare()["statistic"][0]

    expected, before = work(0), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(8))) == pytest.approx([expected] * 8)
    assert warnings.filters == before


@pytest.mark.parametrize("context_aware", [0, 1])
def test_warnings_are_suppressed_inside_catch_warnings(context_aware):
    script = """
import warnings
from drmcvx.utils.exceptions import suppress_warnings

with warnings.catch_warnings(record=True, action="always") as caught:
    with suppress_warnings():
        warnings.warn("inside")
    warnings.warn("outside")
print(*(warning.message for warning in caught))
"""
    command = [sys.executable, "-X", f"context_aware_warnings={context_aware}", "-c", script]
    assert subprocess.check_output(command, text=True).split() == ["outside"]
