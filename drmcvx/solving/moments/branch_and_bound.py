"""The search over the values of quantiles that are compared with each other.

The likelihood is a step function of those values, and need not be unimodal. But letting the quantiles lie
anywhere in a box is a relaxation of holding them at any point of it, so each box has a bound. The box with
the highest bound is split, until that box is one that needs no splitting. That box is then optimal.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count

from drmcvx.solving.moments.quantiles import Box
from drmcvx.utils.progress import show_progress

TIE_TOLERANCE = 1e-10  # A part whose bound is this close to its parent's keeps the parent's priority.


@dataclass(frozen=True, order=True)
class _HeapEntry:
    """A box in the heap. The highest bound comes out first and, among ties, the box that was split most.

    A box is queued with its parent's bound, and is solved lazily when it reaches the top of the heap.
    """

    negative_bound: float
    negative_depth: int
    sibling_index: int  # Among its parent's parts.
    box: Box = field(compare=False)
    is_solved: bool = field(compare=False, default=False)


def find_best_box(
    root_box: Box, split: Callable[[Box], list[Box] | None], bound: Callable[[Box], float], max_splits: int
) -> tuple[Box | None, float]:
    """Return the box with the highest `bound` among the leaves of `split`, and a bound on the rest.

    After `max_splits` splits, the search follows the best part alone. The box is None if none is feasible.
    """
    heap = [_HeapEntry(-math.inf, 0, 0, root_box)]
    discarded_bound = -math.inf  # The highest bound among the boxes that were discarded.
    for split_count in show_progress(count(), "quantiles"):
        best = _pop_solved(heap, bound)
        if best is None:
            break
        second_bound = -heap[0].negative_bound if heap else -math.inf
        parts = split(best.box)
        if parts is None:
            return best.box, max(discarded_bound, second_bound)
        if split_count >= max_splits:
            discarded_bound = max(discarded_bound, second_bound)
            heap = []
        for index, part in enumerate(parts):
            heapq.heappush(heap, _HeapEntry(best.negative_bound, best.negative_depth - 1, index, part))
    return None, discarded_bound


def _pop_solved(heap: list[_HeapEntry], bound: Callable[[Box], float]) -> _HeapEntry | None:
    """Solve the boxes at the top of the `heap` until a solved one is there, and pop that one."""
    while heap:
        top = heapq.heappop(heap)
        if top.is_solved:
            return top
        negative_bound = -bound(top.box)
        if negative_bound == math.inf:  # No masses put the quantiles in this box.
            continue
        if not negative_bound > top.negative_bound + TIE_TOLERANCE:
            negative_bound = top.negative_bound
        heapq.heappush(heap, replace(top, negative_bound=negative_bound, is_solved=True))
    return None
