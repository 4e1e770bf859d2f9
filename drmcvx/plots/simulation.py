"""Plots of simulation studies: the statistic against its limiting distribution, and power curves."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from drmcvx.data.labels import is_keyed
from drmcvx.planning.baselines.scipy_distributions import Distribution, ScipyDistribution
from drmcvx.planning.simulation.methods import TITLES
from drmcvx.planning.simulation.results import Study, get_null_distribution
from drmcvx.plots import style
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "os^Dv<>x"

TAIL_POINT_COUNT = 100
MAX_CENTRAL_POINTS = 1_000
"""A Q-Q plot has every point of its tails. In the centre, more points than this would overlap."""


def qq(study: Study, distribution: ScipyDistribution = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a Q-Q plot of a study's statistics against their distribution, with a pointwise 95% band.

    Parameters
    ----------
    study : Study
        From `simulate`. For another of its methods, give ``study["wald"]``.
    distribution : SciPy distribution, optional
        The default is the statistic's limiting distribution under the null. Under a local alternative, give
        ``stats.ncx2(df, noncentrality)``. Only a chi-square test has a single limiting distribution, so by
        default the others' p-values are compared with the uniform distribution.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import drmcvx as drm
    >>> study = drm.simulate([stats.norm(), stats.norm()], [30, 40], "x", n_replicates=200, rng=0)
    >>> qq(study).get_xlabel()
    'quantile of chi2(1)'
    """
    _check_study(study)
    method = study.methods[0]
    if distribution is None:
        if method == "anderson-darling":
            raise DRMError(
                "SciPy has no distribution for the k-sample Anderson-Darling statistic.",
                remedy="Give a distribution.",
            )
        distribution = get_null_distribution(study)
    use_pvalues = distribution is None
    reference = Distribution(stats.uniform(0, 1) if use_pvalues else distribution, "distribution")
    values = study.pvalues if use_pvalues else study.statistics
    values = np.sort(values[~np.isnan(values)])
    count = len(values)
    if count == 0:
        raise DRMError(
            f"{TITLES[method]} gave no answer in any replicate.", remedy="The study's notes say why."
        )

    # The r-th smallest of n uniform numbers has the distribution beta(r, n + 1 - r).
    ranks = _select_ranks(count)
    order_statistics = stats.beta(ranks, count + 1 - ranks)
    expected = reference.quantile((ranks - 0.5) / count)
    low = reference.quantile(order_statistics.ppf(0.025))
    high = reference.quantile(order_statistics.ppf(0.975))

    ax = style.get_axes(ax)
    ax.fill_between(expected, low, high, color=style.GREY, alpha=0.2, linewidth=0, label="pointwise 95% band")
    ax.plot(expected, expected, color=style.GREY, linewidth=1)
    label = f"{count:,} replicates"
    if study.n_failed > 0:
        label += f" ({study.n_failed:,} more failed)"
    colour = _get_method_style(method)["color"]
    ax.plot(expected, values[ranks - 1], ".", color=colour, markersize=4, label=style.escape_text(label))
    ax.set_xlabel(style.escape_text(f"quantile of {reference.text}"))
    ax.set_ylabel(f"{TITLES[method]} p-value" if use_pvalues else f"{TITLES[method]} statistic")
    style.draw_legend(ax, loc="upper left")
    return ax


def _select_ranks(count: int) -> np.ndarray:
    """Return some of the ranks from 1 to `count`."""
    lowest = np.arange(1, min(TAIL_POINT_COUNT, count) + 1)
    highest = count + 1 - lowest
    middle = np.linspace(1, count, MAX_CENTRAL_POINTS).round().astype(int)
    return np.unique(np.concatenate([lowest, middle, highest]))


def rejection_rates(
    studies: Sequence[Study] | Mapping[Any, Study],
    level: float = 0.05,
    *,
    label: str | None = None,
    linestyle: str = "-",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a power curve for each method of the `studies`, with exact 95% intervals.

    Parameters
    ----------
    studies : sequence or mapping of Study
        Numbers as keys, such as effects or sample sizes, are positions on the x axis. Other keys are names.
    level : float, default 0.05
        The level of the test: its probability of rejecting a true null.
    label, linestyle : str, optional
        To tell these curves from others on the same axes.
    ax : matplotlib Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import drmcvx as drm
    >>> studies = {
    ...     mean: drm.simulate([stats.norm(), stats.norm(mean)], [30, 40], "x", n_replicates=100, rng=0)
    ...     for mean in (0, 0.4, 0.8)
    ... }
    >>> rejection_rates(studies).get_ylabel()
    'rejection rate at level 0.05'
    """
    by_key = _to_study_mapping(studies)
    has_numeric_keys = all(isinstance(key, numbers.Real) for key in by_key)
    keys = sorted(by_key) if has_numeric_keys else list(by_key)
    x = np.array(keys if has_numeric_keys else range(len(keys)), dtype=float)
    tables = [by_key[key].table(level).to_dict("index") for key in keys]
    methods = dict.fromkeys(method for table in tables for method in table)

    ax = style.get_axes(ax)
    for method in methods:
        rows = [table.get(method, {}) for table in tables]
        rates = _extract_column(rows, "rejection_rate")
        if np.isnan(rates).all():
            continue
        name = f"{TITLES[method]}, {label}" if label else TITLES[method]
        if (_extract_column(rows, "n_failed") > 0).any():
            name += " (some failed)"
        margins = [rates - _extract_column(rows, "low"), _extract_column(rows, "high") - rates]
        line_style = {
            "linestyle": linestyle,
            "linewidth": 1.2,
            "markersize": 3.5,
            **_get_method_style(method),
        }
        ax.errorbar(x, rates, margins, label=style.escape_text(name), **line_style)
    ax.axhline(level, **style.REFERENCE_LINE)
    if not has_numeric_keys:
        ax.set_xticks(x, [style.escape_text(key) for key in keys])
    elif (x == x.round()).all() and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.set(ylabel=f"rejection rate at level {level:g}", ylim=(0, 1.02))
    style.draw_legend(ax)
    return ax


def _to_study_mapping(studies: Any) -> dict[Any, Study]:
    """Return one or more studies as a mapping, checked. Those of a sequence are numbered from 0."""
    if is_keyed(studies):
        by_key = dict(studies)
    elif np.iterable(studies):
        by_key = dict(enumerate(studies))
    else:
        by_key = {0: studies}
    if not by_key:
        raise DRMError("studies is empty.", remedy="Give results of drmcvx.simulate.")
    for study in by_key.values():
        _check_study(study)
    return by_key


def _extract_column(rows: Sequence[Mapping[str, float]], name: str) -> np.ndarray:
    """Return one entry of each row, with NaN for a study that did not run the method."""
    return np.array([row.get(name, np.nan) for row in rows], dtype=float)


def _check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise DRMError(
            f"A study must be a result of drmcvx.simulate; got {type(study).__name__}.",
            remedy="Pass results of drmcvx.simulate.",
        )


def _get_method_style(method: str) -> dict[str, Any]:
    """Return a method's colour and marker, which are the same in every plot. Earlier methods lie on top."""
    index = list(TITLES).index(method)
    return {"color": style.get_colour(index), "marker": MARKERS[index], "zorder": 3 - index / 10}
