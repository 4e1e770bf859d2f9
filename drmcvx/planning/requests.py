"""The requests that a `Design` computes from one power function. Their result classes are in results.py.

Each result also has the corresponding values for Theorem 2 and for the default test, where those apply.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data.labels import ByLabel
from drmcvx.planning import search, specification
from drmcvx.planning.plan import Plan
from drmcvx.planning.power_function import PowerFunction, PowerOptions, make_power_function
from drmcvx.planning.results import DetectableShift, LocalPower, Pooling, SampleSize
from drmcvx.planning.sampling_design import MIN_UNITS_PER_SAMPLE
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option, join_messages
from drmcvx.utils.notes import Note, emit_warnings, make_warning
from drmcvx.utils.type_aliases import HypothesisLike

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_CURVE_POINT_COUNT = 50
"""The number of total sizes in a power curve, unless the user chooses them."""

_PILOT_TERMS_NOTE = Note(
    "automatic-terms",
    "These figures are for a test with the pilot's terms in z as its basis.",
    remedy="Name those terms with " + format_option("basis") + " when you test.",
)


def parse_alternative(
    plan: Plan, null: HypothesisLike, options: PowerOptions, *, c: object, shift: object, n: int | None
) -> tuple[PowerFunction, int | None]:
    """Return the power function for an alternative given as `c`, as `shift` or as neither, and validate `n`.

    The local alternative c is the shift c_k / sqrt(n rho_k), whose local power is the same for every n. So it
    may come without `n`, and then it is taken at n = 1, where the rate equals the noncentrality.
    """
    both_given = c is not None and shift is not None
    nothing_given = c is None and shift is None and n is None
    if both_given or nothing_given:
        choices = [
            "either " + format_option("c") + ", a local alternative",
            "or " + format_option("shift") + " with the total size " + format_option("n"),
            "or " + format_option("n") + " alone for the design's own populations",
        ]
        raise DRMError("Give one alternative: " + join_messages(choices, ", ") + ".")
    if n is not None:
        n = specification.parse_total_size(n)
    elif c is None or options.approximation == "fixed" or options.cluster_size is not None:
        raise DRMError(
            "This power depends on the total size.", remedy="Give " + format_option("n") + " as well."
        )
    if c is None:
        return make_power_function(plan, null, shift, options), n
    sizes = plan.proportions if n is None else n * plan.proportions
    return make_power_function(plan, null, c, options, name="c").scale_shift(1 / np.sqrt(sizes)[:, None]), n


def compute_power(function: PowerFunction, n: int | None) -> LocalPower:
    """Return the power with `n` observations in all or, with None, the limit for a local alternative."""
    return LocalPower(**_collect_power_fields(function, _split_total(function, n)))


def compute_sample_size(function: PowerFunction, power: float) -> SampleSize:
    """Return the smallest study that has `power`."""
    power = search.check_target_power(power, function.level)
    sizes = search.find_integer_sizes(function, power, search.require_total(function, power))

    local_function = function.switch_to_local()
    default_sizes = sizes if function.is_default_test else None
    default_function = function.switch_to_default_test()
    if default_function is not None and (default_total := search.find_total(default_function, power)):
        default_sizes = search.find_integer_sizes(default_function, power, default_total)

    return SampleSize(
        **_collect_power_fields(function, sizes),
        target_power=power,
        power_at_sizes=function.compute_power(sizes),
        n_range=search.find_total_range(function, power),
        local_n=None if local_function is None else search.find_total(local_function, power),
        default_n=None if default_sizes is None else int(default_sizes.sum()),
        default_sizes=None if default_sizes is None else tuple(default_sizes.tolist()),
        default_n_clusters=None if default_sizes is None else function.sampling.count_clusters(default_sizes),
    )


def compute_detectable_shift(function: PowerFunction, n: int, power: float) -> DetectableShift:
    """Return the multiple of the function's shift that `n` observations detect with `power`."""
    power = search.check_target_power(power, function.level)
    sizes = _split_total(function, n)
    exact_sizes = n * function.plan.proportions
    if not function.alternative.linear_change.any():
        function.alternative.require_detectable("direction")
    local_function = function.switch_to_local()
    assert local_function is not None
    scale = local_scale = search.find_local_scale(local_function, exact_sizes, power)
    if function.approximation == "fixed":
        scale = search.find_fixed_scale(function, exact_sizes, power, start=local_scale)
    fields = _collect_power_fields(function.scale_shift(scale), sizes)
    return DetectableShift(**fields, scale=scale, local_scale=local_scale)


def compute_power_curve(function: PowerFunction, n: ArrayLike | None, scale: ArrayLike) -> pd.DataFrame:
    """Return the power at each total size in `n`, for each multiple of the shift in `scale`."""
    import pandas as pd

    scales = specification.parse_finite_array(scale, "scale").ravel()
    if not function.alternative.shift.any() and (scales != 1).any():
        raise DRMError(
            "scale multiplies a shift, and there is none.", remedy="Give a shift, or leave out scale."
        )
    requested_totals = specification.parse_finite_array(_choose_totals(function) if n is None else n, "n")
    totals = [specification.parse_total_size(total) for total in requested_totals.ravel().tolist()]
    if len(totals) == 0 or len(scales) == 0:
        raise DRMError("A power curve needs at least one " + format_option("n") + " and one scale.")

    rows = []
    notes = list(function.plan.grid.notes)
    for scale_factor in scales:
        scaled_function = function.scale_shift(scale_factor)
        local_function = scaled_function.switch_to_local()
        for total in totals:
            sizes = total * function.plan.proportions
            rows.append(
                {
                    "n": total,
                    "scale": scale_factor,
                    "noncentrality": total * scaled_function.rate,
                    "power": scaled_function.compute_power(sizes),
                    "small_sample": total < function.min_total,
                    "local_power": math.nan
                    if local_function is None
                    else local_function.compute_power(sizes),
                }
            )
        if scale_factor != 0:
            notes += scaled_function.check_alternative()
    curve = pd.DataFrame(rows)
    curve.attrs.update(
        approximation=function.approximation,
        design_effect=function.design_effect,
        test=_get_test_name(function),
    )
    emit_warnings(make_warning(note.kind, note.cause, remedy=note.remedy) for note in notes)
    return curve


def _choose_totals(function: PowerFunction) -> np.ndarray:
    """Return evenly spaced totals, up to the n at which the power is level + 0.99 (1 - level)."""
    max_total = search.require_total(function, 1 - (1 - function.level) / 100)
    totals = np.ceil(np.linspace(0, max_total, DEFAULT_CURVE_POINT_COUNT + 1)[1:])
    return np.unique(totals.clip(min=len(function.plan.labels)))


def compute_pooling_gain(function: PowerFunction, n: int | None) -> Pooling:
    """Return the gain from the samples that the null does not name. By Theorem 3, it is nonnegative."""
    function = replace(function, is_default_test=False)  # Only a fixed basis pools samples.
    alternative = function.alternative
    proportions = function.plan.proportions
    if alternative.shift.any() and not alternative.linear_change.any():
        alternative.require_detectable()
    notes = function.collect_notes(_split_total(function, n))
    is_constrained = alternative.find_constrained_populations()
    if is_constrained.all():
        cause = (
            "The null names every population, so there are no other samples to pool, and the two tests "
            "are the same."
        )
        notes.append(Note("nothing-to-pool", cause))

    def evaluate_test(sampled_proportions: np.ndarray) -> tuple[float, float]:
        """Return the noncentrality and the power of the test for these proportions of the study."""
        rate = function.compute_rate(sampled_proportions)
        noncentrality = (n or 1) * rate.value / function.design_effect
        if n is None:
            return noncentrality, function.compute_limiting_power(noncentrality)
        return noncentrality, function.compute_power(n * sampled_proportions)

    # The proportions are not renormalised: the named populations keep their sizes and the others are dropped.
    subset_proportions = np.where(is_constrained, proportions, 0.0)
    subset_noncentrality, subset_power = evaluate_test(subset_proportions)
    pooled_noncentrality, pooled_power = evaluate_test(proportions)
    efficiency = pooled_noncentrality / subset_noncentrality if subset_noncentrality else math.nan
    return Pooling(
        **collect_common_fields(function, notes),
        level=function.level,
        n=n,
        subset_labels=tuple(compress(function.plan.labels, is_constrained)),
        subset_noncentrality=subset_noncentrality,
        subset_power=subset_power,
        pooled_noncentrality=pooled_noncentrality,
        pooled_power=pooled_power,
        efficiency=efficiency,
        observations_saved=None if n is None else float(n * subset_proportions.sum() * (efficiency - 1)),
    )


def _split_total(function: PowerFunction, n: int | None) -> np.ndarray | None:
    """Return integer sizes that sum to `n`. Raise if the fixed approximation needs more clusters."""
    if n is None:
        return None
    if function.approximation == "fixed" and function.sampling.clustering and n < function.min_total:
        raise DRMError(
            f"A computed power requires {MIN_UNITS_PER_SAMPLE} clusters in each sample, so "
            + format_option("n")
            + f" must be at least {function.min_total:,}; got {n:,}.",
            remedy="For a smaller study, use " + specification.SIMULATE_COMMAND + ".",
        )
    return specification.apportion_sizes(n, function.plan.proportions)


def _get_test_name(function: PowerFunction) -> str:
    return "default" if function.is_default_test else "basis"


def collect_common_fields(function: PowerFunction, notes: Sequence[Note]) -> dict[str, Any]:
    """Return the fields that every planning result has."""
    plan = function.plan
    if plan.baseline.basis.automatic and not function.is_default_test:
        notes = [*notes, _PILOT_TERMS_NOTE]
    return {
        "null": function.alternative.hypothesis.text,
        "df": function.alternative.df,
        "test": _get_test_name(function),
        "approximation": function.approximation,
        "labels": plan.labels,
        "terms": plan.baseline.basis.terms,
        "proportions": tuple(plan.proportions.tolist()),
        "notes": tuple(dict.fromkeys([*notes, *plan.grid.notes])),
    }


def _collect_power_fields(function: PowerFunction, sizes: np.ndarray | None) -> dict[str, Any]:
    """Return the fields of a `LocalPower` for integer `sizes` or, with None, for the limit in n."""
    fields = collect_common_fields(function, function.collect_notes(sizes))
    fields |= {"level": function.level, "design_effect": function.design_effect}
    if sizes is None:
        power = function.compute_limiting_power(function.rate)
        return fields | {"noncentrality": function.rate, "power": power, "local_power": power}

    n = int(sizes.sum())
    exact_sizes = n * function.plan.proportions

    def compute_optional_power(other_function: PowerFunction | None) -> float | None:
        return None if other_function is None else other_function.compute_power(exact_sizes)

    power = function.compute_power(exact_sizes)
    is_local = function.approximation == "local"
    return fields | {
        "noncentrality": n * function.rate,
        "power": power,
        "local_power": power if is_local else compute_optional_power(function.switch_to_local()),
        "fixed_power": _compute_fixed_power(function, exact_sizes) if is_local else power,
        "default_power": (
            power if function.is_default_test else compute_optional_power(function.switch_to_default_test())
        ),
        "n": n,
        "n_clusters": function.sampling.count_clusters(sizes),
        "sizes": tuple(sizes.tolist()),
        "shift": ByLabel(function.plan.labels, function.alternative.shift),
    }


def _compute_fixed_power(function: PowerFunction, sizes: np.ndarray) -> float | None:
    """Return the power by the fixed approximation, or None if the shifted populations have none."""
    try:
        return replace(function, approximation="fixed").compute_power(sizes)
    except DRMError:  # They do not exist, as a note says, or they do not overlap.
        return None
