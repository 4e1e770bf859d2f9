"""Quantities and named terms in text."""

import pickle

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.language.parameters import Parameters
from drmcvx.language.relation_parser import parse_expression

PARAMETERS = Parameters(["a", "No. 2", 3, "x, [y]"], 3, terms=["log(x)", "x**2", "max(x - 1, 0)"])


def parse_scalar(text):
    (entry,) = parse_expression(text, PARAMETERS)
    return entry


@pytest.mark.parametrize(
    ("text", "kind", "populations", "argument"),
    [
        ("mean[a]", "mean", (0,), None),
        ("var[ No. 2 ]", "var", (1,), None),
        ("gini['x, [y]']", "gini", (3,), None),
        ("cdf[3, -1/4]", "cdf", (2,), -0.25),
        ("quantile[3,0.05]", "quantile", (2,), 0.05),
        ("auc[3, No. 2]", "auc", (2, 1), None),
        ("youden['x, [y]', a]", "youden", (3, 0), None),
        ('cutoff["a", "x, [y]"]', "cutoff", (0, 3), None),
    ],
)
def test_quantity_is_picklable_symbol(text, kind, populations, argument):
    symbol = pickle.loads(pickle.dumps(parse_scalar(text)))
    assert (symbol.kind, symbol.populations, symbol.argument) == (kind, populations, argument)
    assert symbol == parse_scalar(text)


def test_quantity_equality_compares_all_fields():
    assert parse_scalar("cdf[a, 2] - cdf[a, 2.0]") == 0
    assert len(parse_scalar("cdf[a, 2] - cdf[a, 2.0000000001] + auc[a, 3] - auc[3, a]").free_symbols) == 4


@pytest.mark.parametrize(
    ("text", "expected_pattern"),
    [
        ("mean", r"mean\[label\]"),
        ("mean[a, 1]", r"mean\[label\]"),
        ("cdf[a]", r"cdf\[label, x\]"),
        ("cdf[a, mean[a]]", r"cdf\[label, x\]"),
        ("quantile[a, 5]", r"quantile\[a, 5\]"),
        ("auc[a]", r"auc\[label, label\]"),
        ("auc[a, b]", "'b'"),
        ("mode[a]", "mode"),
        ("beta[3, x]", r"log\(x\), x\*\*2"),
    ],
)
def test_malformed_quantity_raises(text, expected_pattern):
    with pytest.raises(drm.DRMError, match=expected_pattern):
        parse_scalar(text)


@pytest.mark.parametrize(
    ("term", "index"), [("log( x )", 0), ("x^2", 1), ("x ** 2", 1), ("'x²'", 1), ("max(x-1,0)", 2), ("2", 2)]
)
def test_term_name_equals_term_index(term, index):
    assert (
        parse_scalar(f"beta[3, {term}]")
        == parse_scalar(f"beta[3][{term}]")
        == PARAMETERS.get_beta_symbols(2)[index]
    )


def test_model_and_design_accept_term_names():
    model = drm.DRM(list(np.random.default_rng(0).gamma(2, size=(2, 30))), "gamma")
    named, numbered = (model.test(f"beta[1, {term}] == 0", engine="newton") for term in ("log(x)", 1))
    assert named.statistic == numbered.statistic
    design = drm.Design(stats.gamma(2), "x, log(x)", [[0, 0]], [1, 1])
    named, numbered = (design.local_power(f"beta[1, {term}] == 0", c=[[1, 2]]) for term in ("log(x)", 1))
    assert named.power == numbered.power
