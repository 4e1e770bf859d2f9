"""Population labels: sorting, validation and lookup."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError, LabelError
from drmcvx.utils.formatting import format_list

MAX_DISTINCT_LABELS = 10 * limits.POPULATIONS
"""Maximum distinct values in a group column. It exceeds the population limit, as some may be merged."""


def _parse_number(label: object) -> float | None:
    """Return `label` as a finite float, or None. Unlike `float`, reject underscores, as in 1_000."""
    try:
        value = float(label)  # type: ignore[arg-type]
    except TypeError, ValueError, OverflowError:
        return None
    return value if math.isfinite(value) and "_" not in str(label) else None


def sort_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    """Return the labels in order: first those that read as numbers, by value, and then the others as text."""

    def get_sort_key(label: Hashable) -> tuple[bool, float, str]:
        value = _parse_number(label)
        return value is None, value or 0.0, str(label)

    return sorted(labels, key=get_sort_key)


def check_groups(labels: Collection[Hashable], column: object) -> None:
    """Raise `DRMError` if the group `column` has too few or too many `labels`."""
    if len(labels) < 2:
        count_text = f"only the label {format_list(labels)!r}" if len(labels) else "no label"
        raise DRMError(
            f"A comparison needs at least two samples, and column {column!r} has {count_text}.",
            remedy="Choose another group column or, if the missing cells are a group, fill them in.",
        )
    check_population_count(len(labels))


def check_population_count(count: int) -> None:
    """Raise `DRMError` unless `count` is between 2 and the population limit."""
    if count < 2:
        count_text = "is one" if count == 1 else "are none"
        raise DRMError(f"A comparison needs at least two samples, and there {count_text}.")
    if count > limits.POPULATIONS:
        raise DRMError(
            f"There are {count:,} populations and the limit is {limits.POPULATIONS}.",
            remedy="If there is a group column, is it really an ID or a measurement? Choose another, or "
            "merge groups.",
        )


def check_labels(labels: Sequence[Hashable]) -> None:
    """Raise `DRMError` unless `labels` are distinct both as keys and as strings, which results use."""
    check_population_count(len(labels))
    names = [str(label) for label in labels]
    for name in names:
        if names.count(name) > 1:
            raise DRMError(f"Two populations are both written {name!r}.", remedy="Give them distinct labels.")
    if not all(isinstance(label, Hashable) for label in labels) or len(set(labels)) < len(labels):
        raise DRMError(
            f"The labels {format_list(labels)} are not distinct keys.", remedy="Give each its own name."
        )


def find_label_index(labels: Sequence[Hashable], label: object) -> int:
    """Return the index of `label`. 2007 matches "2007" and the reverse; "7" does not match "007"."""
    names = [str(candidate) for candidate in labels]
    if str(label) in names:
        return names.index(str(label))
    value = _parse_number(label)
    for k, candidate in enumerate(labels):
        # pandas converts an integer column with missing values to float, so 2007 must match 2007.0.
        if value is not None and not isinstance(candidate, str) and _parse_number(candidate) == value:
            return k
    raise LabelError(
        f"No population is labelled {format_list([label])!r}. The labels are: {format_list(labels, 40)}."
    )


def is_keyed(value: object) -> bool:
    """Return whether `value` holds its items by label, as a mapping or a pandas Series does."""
    return isinstance(value, Mapping) or (hasattr(value, "keys") and getattr(value, "ndim", 0) == 1)


def to_label_dict(items: Any) -> dict[Hashable, Any]:
    """Return one item for each population, under its own key or, from a plain sequence, under 0, 1, ...."""
    pairs = list(items.items() if is_keyed(items) else enumerate(items))
    check_labels([label for label, _ in pairs])
    return dict(pairs)


def to_index_dict(mapping: Any, labels: Sequence[Hashable], name: str) -> dict[int, Any]:
    """Return the items of `mapping`, which is the argument `name`, keyed by the indices of their labels."""
    items = {find_label_index(labels, label): item for label, item in mapping.items()}
    if len(items) < len(mapping):
        raise DRMError(f"{name} names one population twice.", remedy="Give each label once.")
    return items


class ByLabel[T](dict[Any, T]):
    """A read-only mapping with one item for each population, baseline first.

    It is a dict because pandas reads any other mapping as a list of its keys.
    """

    def __init__(self, labels: Sequence[Hashable], items: Iterable[T]) -> None:
        self.labels = tuple(labels)
        self._items = tuple(items)
        super().__init__(zip(self.labels, self._items, strict=True))

    def __getitem__(self, label: object) -> T:
        return self._items[find_label_index(self.labels, label)]

    def __contains__(self, label: object) -> bool:
        return Mapping.__contains__(self, label)  # Through __getitem__, so that 2007 finds "2007".

    def get(self, label: object, default: Any = None) -> Any:
        return Mapping.get(self, label, default)

    def __reduce__(self) -> tuple[object, ...]:
        return _restore_mapping, (type(self), vars(self))

    def _raise_read_only(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("This mapping is read-only. Make a copy with dict(), and change that.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _raise_read_only


def _restore_mapping[T](cls: type[ByLabel[T]], state: dict[str, Any]) -> ByLabel[T]:
    restored = cls.__new__(cls)
    ByLabel.__init__(restored, state["labels"], state["_items"])
    vars(restored).update(state)
    return restored
