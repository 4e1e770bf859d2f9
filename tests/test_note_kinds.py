"""The kinds of note are promises: the manual lists them all, and every result's notes have one."""

import ast
import re
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.utils.notes import Note

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "drmcvx"
ROW = re.compile(r"^\| `([\w-]+)` \| (Yes|No|Sometimes) \| .+ \|$", re.M)
SEVERITIES = {"Yes": {"warning"}, "No": {"info"}, "Sometimes": {"info", "warning"}}


@cache
def calls():
    """Return the file, the function's name and the node of every call in the package."""
    return [
        (path, getattr(node.func, "id", None) or getattr(node.func, "attr", None), node)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
    ]


def severities_of(name, call):
    if name == "make_warning":
        return {"warning"}
    if any(keyword.arg == "severity" for keyword in call.keywords):
        return {"info", "warning"}
    return {"info"}


def kinds_in_the_source():
    found = defaultdict(set)
    for path, name, call in calls():
        if name not in ("Note", "make_warning") or path == PACKAGE / "utils" / "notes.py":
            continue
        kind = call.args[0]
        if isinstance(kind, ast.Constant):
            found[kind.value] |= severities_of(name, call)
        else:  # Only a note that restates another may do without a literal.
            assert ast.unparse(kind).endswith(".kind"), f"{path}:{call.lineno}"
    return found


def rows_of_the_manual():
    return ROW.findall((ROOT / "docs" / "notes.md").read_text(encoding="utf-8"))


def test_the_manual_lists_each_kind_once_and_says_whether_it_warns():
    rows = rows_of_the_manual()
    in_source = kinds_in_the_source()
    assert sorted(kind for kind, _ in rows) == sorted(in_source)
    assert {kind: SEVERITIES[warns] for kind, warns in rows} == in_source


def test_only_emit_warnings_issues_warnings():
    files = sorted(path.relative_to(PACKAGE).as_posix() for path, name, _ in calls() if name == "warn")
    assert files == ["utils/exceptions.py", "utils/notes.py"]


def small_model(**options):
    """Return a model whose data are few, tied and skewed, so that its results have notes."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.gamma(2, size=36).round(1), "group": np.repeat(["a", "b", "c"], 12)})
    frame["batch"] = np.arange(36) // 3
    frame.loc[0, "x"] = np.nan
    return drm.DRM.from_frame(frame, value="x", group="group", **{"basis": "x"} | options)


def small_design():
    return drm.Design(stats.norm(), basis="x", beta=[[0.0]], proportions=[1, 1])


RESULTS = {
    "fit": lambda: small_model().fit(),
    "test": lambda: small_model().test(),
    "automatic basis": lambda: small_model(basis="auto").test(),
    "clusters": lambda: small_model(cluster="batch").test(),
    "censored": lambda: small_model(censor_below=1.0).test(),
    "inequality": lambda: small_model().test("beta[b, 0] >= 0"),
    "one-sided": lambda: small_model().test(alternative="beta[b, 0] >= 0"),
    "nonlinear": lambda: small_model().test("beta[b, 0] * beta[c, 0] == 0.1"),
    "means": lambda: small_model().test("mean[a] == mean[b]"),
    "permutation": lambda: small_model().test(calibration="permutation", n_resamples=19, rng=0),
    "interval": lambda: small_model().profile_interval("beta[b, 0]"),
    "pairwise": lambda: small_model().pairwise(),
    "compare": lambda: small_model().compare(),
    "quantiles": lambda: small_model().fit().quantiles([0.05, 0.5]),
    "quantile test": lambda: small_model().fit().quantiles(0.5).test(),
    "estimate": lambda: small_model().fit().estimate("mean[b] / mean[a]"),
    "goodness of fit": lambda: small_model().goodness_of_fit(n_resamples=19, rng=0),
    "verify": lambda: small_model().verify(statistic=123.456),
    "power": lambda: small_design().local_power(shift=[2.0], n=10),
    "sample size": lambda: small_design().sample_size(shift=[2.0], approximation="local"),
    "simulate": lambda: drm.simulate([stats.norm(), stats.norm(3)], [4, 4], basis="x", n_replicates=5, rng=0),
}


def notes_within(result):
    """Return the notes of a result, of the fits that it holds, and of its table."""
    if isinstance(result, pd.DataFrame):
        return list(result.attrs["notes"])
    notes = list(result.notes)
    for name in ("fit", "null_fit"):
        notes += getattr(getattr(result, name, None), "notes", ())
    if hasattr(result, "to_frame"):
        notes += result.to_frame().attrs.get("notes", ())
    return notes


@pytest.mark.parametrize("name", RESULTS)
def test_every_note_and_warning_of_a_result_has_a_listed_kind(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", drm.DRMWarning)
        notes = notes_within(RESULTS[name]())
    assert notes
    notes += [each.message.args[0] for each in caught if issubclass(each.category, drm.DRMWarning)]
    assert [note for note in notes if not isinstance(note, Note)] == []
    assert {note.kind for note in notes} <= {kind for kind, _ in rows_of_the_manual()}
