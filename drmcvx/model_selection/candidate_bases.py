"""Default candidate bases for ranking.

Positive data get the bases of the usual families (normal, gamma, lognormal, beta) and some longer ones. Other
scalar data get polynomials. Vector data get their columns, with squares, logarithms or products.
"""

import math
from itertools import combinations

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.utils import limits

type Terms = list[str]

MAX_OFFSET_RATIO = 1e3
"""Above this ratio of |median| to range, powers are nearly collinear and a logarithm is nearly linear."""


def generate_candidate_bases(samples: Samples) -> list[str]:
    """Return bases that are defined on the uncensored values, sorted by number of terms."""
    x = samples.pooled[samples.censoring.is_observed(samples.pooled)]
    simplest, *others = _generate_scalar_bases(x) if x.ndim == 1 else _generate_vector_bases(x)
    distinct_count = len(np.unique(x, axis=0))
    max_term_count = min(max(distinct_count - 1, 1), limits.BASIS_TERMS)
    # Always keep the simplest basis, so that its error reports what is wrong with the data.
    candidates = [simplest, *(terms for terms in others if len(terms) <= max_term_count)]
    return [", ".join(terms) for terms in sorted(candidates, key=len)]


def _format_centred_variable(name: str, x: np.ndarray) -> str:
    """Return `name`, minus a rounded median of `x` if that exceeds `MAX_OFFSET_RATIO` times the range."""
    span = float(np.ptp(x))
    median = float(np.median(x))
    if not 0 < MAX_OFFSET_RATIO * span < abs(median):
        return name
    offset = round(abs(median), -math.floor(math.log10(span)))
    sign = "-" if median > 0 else "+"
    return f"({name} {sign} {offset:.15g})"


def _generate_scalar_bases(x: np.ndarray) -> list[Terms]:
    centred = _format_centred_variable("x", x)
    if x.min() < 0 or centred != "x":
        powers = ["x", f"{centred}**2", f"{centred}**3", f"{centred}**4"]
        return [powers[:degree] for degree in (1, 2, 3, 4)]

    log = "log(x)" if x.min() > 0 else "log(1 + x)"
    bases = [
        ["x"],
        [log],
        ["sqrt(x)"],
        ["x", "x**2"],
        ["x", log],
        [log, f"{log}**2"],
        ["x", "x**2", log],
        ["x", log, f"{log}**2"],
        [log, "sqrt(x)", "x", "x**2"],
    ]
    if x.min() > 0 and x.max() < 1:
        bases.append(["log(x)", "log(1 - x)"])
    return bases


def _generate_vector_bases(x: np.ndarray) -> list[Terms]:
    columns = {f"x{j + 1}": column for j, column in enumerate(x.T)}
    centred = {name: _format_centred_variable(name, column) for name, column in columns.items()}
    # Any function of a column with two values is collinear with the column itself.
    nonbinary = [name for name, column in columns.items() if len(np.unique(column)) > 2]
    positive = [name for name in nonbinary if columns[name].min() > 0 and centred[name] == name]

    linear_terms = list(columns)
    log_transformed = [f"log({name})" if name in positive else name for name in columns]
    squares = [f"{centred[name]}**2" for name in nonbinary]
    logs = [f"log({name})" for name in positive]
    products = [f"{a}*{b}" for a, b in combinations(centred.values(), 2)]
    bases = [
        linear_terms,
        log_transformed,
        linear_terms + squares,
        linear_terms + logs,
        linear_terms + squares + products,
    ]
    return [terms for i, terms in enumerate(bases) if terms not in bases[:i]]
