"""The table of bases in docs/drmdel.md means what drmdel's numbers mean."""

import re
from pathlib import Path

import numpy as np
import pytest
from oracles import mnlogit

import drmcvx as drm

PAGE = Path(__file__).parents[1] / "docs" / "drmdel.md"
TERMS = {"x": lambda x: x, "l": lambda x: np.log(abs(x)), "r": lambda x: np.sqrt(abs(x)), "s": np.square}
BASES = ["x", "l", "r", "s", "xs", "xl", "lrx", "lrs", "lxs", "rxs", "lrxs"]


@pytest.mark.parametrize(("number", "terms"), list(enumerate(BASES, start=1)))
def test_each_numbered_basis(normals, number, terms):
    text = re.search(rf'^\| {number} \| `"(.*)"` \|$', PAGE.read_text(encoding="utf-8"), re.MULTILINE)[1]
    theirs = mnlogit(normals, lambda x: np.column_stack([TERMS[term](x) for term in terms]))[0]
    assert drm.DRM(normals, text).fit(engine="newton").beta[2] == pytest.approx(
        theirs.params[1:, 1], abs=1e-5
    )
