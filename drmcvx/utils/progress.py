"""Progress bar for loops that run longer than `DELAY` seconds."""

import threading
from collections.abc import Callable, Iterable, Iterator

DELAY = 1.0
"""A loop that ends within this many seconds shows no bar."""

_terminal_lock = threading.Lock()
"""Held by the outermost loop, so that nested loops show no bars."""


def show_progress[T](
    items: Iterable[T], title: str, total: int | None = None, size: Callable[[T], int] = lambda item: 1
) -> Iterator[T]:
    """Yield the `items`, with a bar on a terminal only. It is cleared at the end, or on Ctrl-C.

    Each item advances the bar by ``size(item)``. The `total` by default is the length of `items`.
    """
    if not _terminal_lock.acquire(blocking=False):
        yield from items
        return
    try:
        from tqdm import tqdm

        with tqdm(items, desc=title, total=total, unit="", disable=None, delay=DELAY, leave=False) as bar:
            for item in items:
                yield item
                bar.update(size(item))
    finally:
        _terminal_lock.release()
