"""The tables beyond the default test: other statistics, corrections, resampling and Wald intervals.

Every null is true. A figure is the share of the replicates in which a test rejects at 0.05, a 95% interval
covers, or a note is given. Replicates with no answer are left out of it, and counted after a slash.
"""

import math
import warnings
from contextlib import suppress
from functools import lru_cache, partial

import crossed
import numpy as np
import pandas as pd
from hard import surveyed
from scipy import stats
from tables import Cell, Figures, Table

import drmcvx as drm


def rejects(model, null=None, level=0.05, **options):
    return model.test(null, engine="newton", **options).pvalue <= level


def covers(model, text, truth):
    found = model.fit(engine="newton").estimate(text, interval="wald")
    return math.nan if math.isnan(found.se) else found.low <= truth <= found.high


def noted(result, *kinds):
    return any(note.kind in kinds for note in result.notes)


def clustered(rng, *, clusters, spanning, shares=(1, 1), law=None, weighted=False):
    """Clusters of 2 to about 60, gamma(4) margins, and a correlation of 0.3 within a cluster and sample."""
    cluster = np.repeat(np.arange(clusters), 2 + rng.geometric(1 / 14, clusters))
    chances = np.array(shares) / sum(shares)
    if spanning:  # Each cluster has its own mixture of the populations.
        mixtures = rng.dirichlet(2 * len(shares) * chances, clusters).cumsum(axis=1)
        group = (rng.random(len(cluster))[:, None] > mixtures[cluster, :-1]).sum(axis=1)
    else:
        group = np.searchsorted(chances.cumsum(), (cluster + 0.5) / clusters)
    effects = 0.2**0.5 * rng.normal(size=(clusters, 1)) + 0.1**0.5 * rng.normal(size=(clusters, len(shares)))
    x = (law or stats.gamma(4)).ppf(
        stats.norm.cdf(effects[cluster, group] + 0.7**0.5 * rng.normal(size=len(group)))
    )
    frame = pd.DataFrame({"x": x, "g": group, "c": cluster, "w": rng.lognormal(0, 0.5, len(x))})
    return drm.DRM.from_frame(
        frame, "x", "g", "x, log(x)", cluster="c", sampling_weights="w" if weighted else None
    )


def real_batches(rng, frame, clusters):
    names = rng.permutation(frame["batch"].unique())[:clusters]
    chosen = frame[frame["batch"].isin(names)]
    chosen = chosen.assign(half=chosen["batch"].isin(names[::2]).astype(int))
    return drm.DRM.from_frame(chosen, "MOR", "half", "x, log(x)", cluster="batch")


def independent(rng, laws, sizes, basis, zero=0.0, **options):
    laws = laws if isinstance(laws, list) else [laws] * len(sizes)
    samples = [
        law.rvs(n, random_state=rng) * (rng.random(n) >= zero) for law, n in zip(laws, sizes, strict=True)
    ]
    return drm.DRM(samples, basis, zeros=bool(zero), **options)


@lru_cache(maxsize=1)
def quantile_test(model):
    return model.fit(engine="newton").quantiles([0.05, 0.5, 0.95], interval="wald").test()


def draw(*arguments, **options):
    return lambda rng: independent(rng, *arguments, **options)


GAMMA = stats.gamma(4)
GAMMA_2 = stats.gamma(2)
NORMAL = stats.norm()
LOGNORMAL = stats.lognorm(1)
RISING = "0 <= beta[1, 0] <= beta[2, 0]"
PAIR = "F[0] == F[1]"

# Each table: its columns, as functions of a model, and its rows, as functions of a generator.
TABLES = {
    "clusters": (
        {
            "Chi-square": partial(rejects, calibration="asymptotic"),
            "Rao-Scott": rejects,
            "Robust score": partial(rejects, method="score"),
            "Robust Wald": partial(rejects, method="wald"),
            "Covers a difference of means": partial(covers, text="mean[1] - mean[0]", truth=0),
        },
        {
            "Nested, 10": partial(clustered, clusters=10, spanning=False),
            "Nested, 20": partial(clustered, clusters=20, spanning=False),
            "Nested, 5 and 15": partial(clustered, clusters=20, spanning=False, shares=(1, 3)),
            "Nested, 21 in 3 samples": partial(clustered, clusters=21, spanning=False, shares=(1, 1, 1)),
            "Nested, 20, lognormal": partial(clustered, clusters=20, spanning=False, law=LOGNORMAL),
            "Nested, 60, weighted": partial(clustered, clusters=60, spanning=False, weighted=True),
            "Spanning, 20": partial(clustered, clusters=20, spanning=True),
            "Spanning, 20, shares 1:1:4": partial(clustered, clusters=20, spanning=True, shares=(1, 1, 4)),
            "Weights alone, 50 and 200": partial(surveyed, sizes=(50, 200)),
            "Weights alone, 500 and 500": partial(surveyed, sizes=(500, 500)),
        },
    ),
    "small": (
        {
            "Chi-square": partial(rejects, calibration="asymptotic"),
            "Bartlett": partial(rejects, calibration="bartlett"),
        },
        {
            "Gamma, 10, 12, 15": draw(stats.gamma(2), (10, 12, 15), "x, log(x)"),
            "Lognormal, 10, 12, 15, `x, x**2`": draw(LOGNORMAL, (10, 12, 15), "x, x**2"),
            "Lognormal, 10 and 200, `x, x**2`": draw(LOGNORMAL, (10, 200), "x, x**2"),
            "30% zeros, 20 and 60": draw(LOGNORMAL, (20, 60), "log(x)", zero=0.3),
            "5% zeros, 20 and 60": draw(LOGNORMAL, (20, 60), "log(x)", zero=0.05),
            "Censored at both ends, 30 and 90": draw(
                LOGNORMAL, (30, 90), "log(x)", censor_below=0.5, censor_above=3
            ),
        },
    ),
    "leaning": (
        {
            "Default": partial(rejects, null=PAIR),
            "Chi-square": partial(rejects, null=PAIR, calibration="asymptotic"),
            "Rao-Scott": partial(rejects, null=PAIR, calibration="rao-scott"),
        },
        {
            "Third sample misfits": draw([NORMAL, NORMAL, stats.norm(0, 0.2)], (100, 100, 400), "x"),
            "It fits": draw([NORMAL, NORMAL, stats.norm(1)], (100, 100, 400), "x"),
            "It fits, gamma, 15, 20, 60": draw([GAMMA, GAMMA, stats.gamma(6)], (15, 20, 60), "x, log(x)"),
        },
    ),
    "score": (
        {
            "Score at 0.001": partial(rejects, method="score", level=0.001),
            "Noted": lambda model: noted(model.test(method="score", engine="newton"), "heavy-tail"),
            "DELR at 0.001": partial(rejects, level=0.001),
        },
        {
            "Lognormal, 10 and 200": draw(LOGNORMAL, (10, 200), "x, x**2"),
            "Normal, 100 and 100": draw(NORMAL, (100, 100), "x, x**2"),
        },
    ),
    "quantiles": (
        {
            "At 0.05": lambda model: quantile_test(model).pvalue <= 0.05,
            "At 0.001": lambda model: quantile_test(model).pvalue <= 0.001,
        },
        {
            "Normal, 500 and 500, `x`": draw(NORMAL, (500, 500), "x"),
            "Normal, 3 of 100, `x, x**2`": draw(NORMAL, (100, 100, 100), "x, x**2"),
            "Lognormal, 30 and 300, `log(x)`": draw(LOGNORMAL, (30, 300), "log(x)"),
            "Gamma, 200 and 200, three terms": draw(GAMMA, (200, 200), "x, log(x), x**2"),
        },
    ),
}


# The populations in words and as distributions, the size of each sample, the basis, null and alternative.
ORDERED = [
    ("2 normals", [NORMAL] * 2, 100, "x", "all equal", "beta[1] >= 0"),
    ("3 normals", [NORMAL] * 3, 20, "x", "all equal", RISING),
    ("3 normals", [NORMAL] * 3, 100, "x", "all equal", RISING),
    ("5 normals", [NORMAL] * 5, 100, "x", "all equal", "0 <= beta[1] <= beta[2] <= beta[3] <= beta[4]"),
    ("2 gammas", [GAMMA_2] * 2, 100, "x, log(x)", "all equal", "beta[1] >= 0"),
    ("3 normals", [NORMAL] * 3, 20, "x", RISING, None),
    ("3 normals", [NORMAL] * 3, 100, "x", RISING, None),
    ("3 gammas", [GAMMA_2] * 3, 100, "x, log(x)", RISING, None),
    ("3 normals, means 0, 0, 0.5", [NORMAL, NORMAL, stats.norm(0.5)], 100, "x", RISING, None),
]

# The populations, the sizes, the basis, the null, and whether it allows permutation.
SMALL = [
    ("3 gammas", [GAMMA_2] * 3, (10, 12, 15), "x, log(x)", "all equal", True),
    (
        "3 normals, means 1, 0, 0",
        [stats.norm(1), NORMAL, NORMAL],
        (20, 15, 15),
        "x, x**2",
        "F[1] == F[2]",
        True,
    ),
    ("2 normals, means 0, 0.5", [NORMAL, stats.norm(0.5)], (15, 15), "x, x**2", "beta[1, 1] == 0", False),
]

RESAMPLED_DESIGNS = [
    "Nested, 5 and 15",
    "Nested, 21 in 3 samples",
    "Nested, 20, lognormal",
    "Spanning, 20",
    "Spanning, 20, shares 1:1:4",
    "Weights alone, 50 and 200",
]


def resampling_columns():
    """Return tests that share one stream of resamples. With 39, a p-value of 0.05 is still a 5% test."""
    options = {"n_resamples": 39, "rng": np.random.default_rng(1)}
    return {
        "Bootstrap DELR": partial(rejects, calibration="bootstrap", **options),
        "Wald": partial(rejects, calibration="bootstrap", method="wald", **options),
        "Score": partial(rejects, calibration="bootstrap", method="score", **options),
        "Permutation DELR": partial(rejects, calibration="permutation", **options),
        "Goodness of fit": lambda model: model.goodness_of_fit(engine="newton", **options).pvalue <= 0.05,
    }


def shares(replicates, *, columns, make) -> Figures:
    """Put the same data sets to every column. `columns` may be a function that makes them afresh."""
    columns = columns() if callable(columns) else columns
    rng = np.random.default_rng(0)
    answers = np.full((replicates, len(columns)), np.nan)
    with warnings.catch_warnings(action="ignore", category=drm.DRMWarning):
        for answer in answers:
            model = make(rng)
            for j, column in enumerate(columns.values()):
                with suppress(drm.DRMError):
                    answer[j] = column(model)
    lost = np.isnan(answers).sum(axis=0)
    rates = np.nansum(answers, axis=0) / np.maximum(replicates - lost, 1)
    return {"rates": rates.tolist(), "lost": lost.tolist(), "replicates": replicates}


def simulated(replicates, *, arguments, calibrations, **options) -> Figures:
    """Return the rates at 0.01 and 0.05 for each of the `calibrations`, which share their draws."""
    rates = []
    lost = []
    for calibration in calibrations:
        if calibration is None:
            rates += [0.0, 0.0]
            lost += [replicates] * 2
            continue
        with warnings.catch_warnings(action="ignore", category=drm.DRMWarning):
            study = drm.simulate(
                *arguments, calibration=calibration, n_replicates=replicates, rng=0, **options
            )
        if study.n_replicates < replicates:  # Ctrl-C ended this study, and should end the rest.
            raise KeyboardInterrupt
        rates += [study.rejection_rate(0.01), study.rejection_rate(0.05)]
        lost += [study.n_failed] * 2
    return {"rates": rates, "lost": lost, "replicates": replicates}


def show(figures: Figures) -> list[str]:
    texts = []
    for rate, lost in zip(figures["rates"], figures["lost"], strict=True):
        text = f"{rate:.4f}" if rate < 0.01 else f"{rate:.3f}"
        if lost == figures["replicates"]:
            text = "Refused"
        elif lost:
            text += f" / {lost}"
        texts.append(text)
    return texts


def table_of_shares(columns, designs, replicates) -> Table:
    rows = {name: [Cell("", partial(shares, columns=columns, make=make))] for name, make in designs.items()}
    return Table(["Design", *(columns() if callable(columns) else columns)], rows, show, replicates)


def ordered_table() -> Table:
    rows = {}
    for words, laws, size, basis, null, alternative in ORDERED:
        arguments = (laws, [size] * len(laws), basis, null)
        measure = partial(
            simulated, arguments=arguments, calibrations=["asymptotic"], alternative=alternative
        )
        rows[f"{words} of {size}, `{null}` against `{alternative or 'any'}`"] = [Cell("", measure)]
    return Table(["Setting", "At 0.01", "At 0.05"], rows, show, replicates=10_000)


def small_resampled_table() -> Table:
    rows = {}
    for words, laws, sizes, basis, null, exchangeable in SMALL:
        calibrations = ["asymptotic", "bootstrap", "permutation" if exchangeable else None]
        arguments = (laws, sizes, basis, null)
        measure = partial(simulated, arguments=arguments, calibrations=calibrations, n_resamples=199)
        rows[f"{words}, sizes {sizes}, `{basis}`, `{null}`"] = [Cell("", measure)]
    header = [
        f"{name} at {level}" for name in ("Chi-square", "Bootstrap", "Permutation") for level in (0.01, 0.05)
    ]
    return Table(["Setting", *header], rows, show, replicates=10_000)


def tables(batches_file: str | None) -> dict[str, Table]:
    """Return the tables by name. Those for clusters include the real batches, if there is a file of them."""
    cluster_designs = TABLES["clusters"][1]
    if batches_file is not None:
        frame = pd.read_csv(batches_file)
        frame["batch"] = frame["sample_name"].str.partition(".")[0]
        for count in (10, 20, 40, frame["batch"].nunique()):
            cluster_designs[f"Real batches, {count}"] = partial(real_batches, frame=frame, clusters=count)

    found = {}
    for name, (columns, designs) in TABLES.items():
        found[name] = table_of_shares(columns, designs, 10_000 if name == "quantiles" else 1_000)
    resampled = {name: cluster_designs[name] for name in RESAMPLED_DESIGNS}
    resampled["5% zeros, 20 and 60"] = TABLES["small"][1]["5% zeros, 20 and 60"]
    resampled["Stratified, 10 strata of 2"] = partial(
        crossed.draw, family=crossed.Skewed(), sampling=crossed.stratified, steps=(0, 0)
    )
    found["resampled"] = table_of_shares(resampling_columns, resampled, 500)
    found["resampled-small"] = small_resampled_table()
    found["ordered"] = ordered_table()
    return found
