"""Past a limit the refusal comes before the work: these run under a cap on memory and processor time."""

import json
import subprocess
import sys

import numpy as np
import pytest

import drmcvx as drm

CAPPED = """
import json, resource
import numpy as np, pandas as pd
import drmcvx as drm

resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
rng = np.random.default_rng(0)
small = list(rng.random((3, 30)))
model = drm.DRM(small, "x, x**2")
wide = drm.DRM(list(rng.random((60, 10))), "x")
ids = pd.DataFrame({"id": range(500_000), "x": 1.0})
cases = {
    "tower": lambda: drm.DRM(small, "x * 9**9**9"),
    "tower in a null": lambda: model.test("beta[1, 0] == 9**9**9"),
    "power of a power": lambda: drm.DRM(small, "((((2*x)**99)**99)**99)**99"),
    "exponent": lambda: drm.DRM(small, "x**1e9"),
    "digits": lambda: drm.DRM(small, "x * " + "9" * 10_000),
    "brackets": lambda: drm.DRM(small, "(" * 5000 + "x" + ")" * 5000),
    "signs": lambda: drm.DRM(small, "-" * 19_000 + "x"),
    "chain": lambda: drm.DRM(small, "+".join(["x"] * 9000)),
    "powers": lambda: drm.DRM(small, "**".join(["x"] * 200)),
    "length": lambda: model.test("F[0] == F[1]; " * 10**6),
    "jacobian": lambda: wide.test("*".join(f"exp(beta[{k}]+beta[1]**2+{k})" for k in range(1, 60)) + "== 1"),
    "terms": lambda: drm.DRM(small, ", ".join(f"sin({j}*x)" for j in range(1, 60))),
    "id column": lambda: drm.DRM.from_frame(ids, "x", "id", "x"),
    "parameters": lambda: drm.DRM(list(rng.random((200, 9))), "x**(1, 2, 3, 4, 5)"),
    "cones": lambda: drm.DRM(list(rng.random((3, 200_000))), "x").fit(engine="conic-full"),
    "plain problem": lambda: drm.DRM(list(rng.random((3, 200_000))), "x").problem(),
}
messages = {}
for name, case in cases.items():
    try:
        case()
    except drm.DRMError as error:
        messages[name] = str(error)
print(json.dumps(messages))
"""

EXPECTED = {
    "tower": "past the limit of 100",
    "tower in a null": "past the limit of 100",
    "power of a power": "past the limit of 100",
    "exponent": "past the limit of 100",
    "digits": "Cannot read",
    "brackets": "nested more than 12",
    "signs": "more than 250 operations",
    "chain": "more than 250 operations",
    "powers": "nested more than 12",
    "length": "limit is 20,000",
    "jacobian": "limit is 20,000",
    "terms": "limit is 50",
    "id column": "really an ID",
    "parameters": "limit is 1,000",
    "cones": "limit is 1,000,000",
    "plain problem": "limit is 1,000,000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_oversized_input_is_rejected_under_resource_limits():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    messages = json.loads(done.stdout)
    assert {
        name: messages.get(name) for name, words in EXPECTED.items() if words not in messages.get(name, "")
    } == {}
    assert max(map(len, messages.values())) < 300


def test_max_population_count_can_be_fitted():
    table = np.random.default_rng(0).integers(1, 6, (200, 2))
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    result = drm.DRM([np.repeat([0, 1], row) for row in table], "x").test()
    assert result.statistic == pytest.approx(2 * np.sum(table * np.log(table / expected)))
