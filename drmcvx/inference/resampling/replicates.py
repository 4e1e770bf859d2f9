"""Parallel execution of replicates, with results that do not depend on the number of workers.

The replicates are split into *chunks* of a fixed length. Each chunk has its own random stream, which depends
only on the seed and on the chunk's index. A *task* analyses a chunk, or a *piece* of one, and returns an
array with a row for each replicate. Tasks run in this process or on joblib's workers, and their rows are
concatenated in order. So neither the workers nor the length of a piece can change a result.
"""

import numbers
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar
from functools import partial
from itertools import chain, starmap
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note, make_warning
from drmcvx.utils.progress import show_progress
from drmcvx.utils.type_aliases import Seed
from drmcvx.utils.validation import make_argument_error, make_generator

type Work = Callable[..., np.ndarray]
"""``work(count, generator)`` returns an array with a row for each of `count` replicates. It must pickle."""

type Task = Callable[[], np.ndarray]
"""``task()`` returns the rows of some replicates."""

VALUES_PER_CHUNK = 100_000
"""A chunk draws about this many values: enough to amortize interpreter overhead, and under a megabyte."""

MAX_CHUNK_LENGTH = 200
"""This limit splits the default 999 resamples into several tasks, even for small data sets."""

WORKER_TOLERANCE = 1e-5
"""Workers may differ by the certificate's tolerance. An object altered by pickling differs by far more."""

_PICKLING_REMEDY = (
    "A basis function, or an object that it reads, may not survive pickling. Leave out "
    + format_option("n_jobs")
    + "."
)

_inside_task = ContextVar("inside_task", default=False)


class Piece(NamedTuple):
    """The slice `rows` of chunk `chunk_index`."""

    chunk_index: int
    rows: slice


def compute_chunk_length(value_count: int) -> int:
    """Return the number of replicates in a chunk, when each replicate draws `value_count` values.

    The length does not depend on the test, so that one seed gives every test the same draws.
    """
    return min(max(VALUES_PER_CHUNK // value_count, 1), MAX_CHUNK_LENGTH)


def draw_entropy(rng: Seed) -> list[int]:
    """Draw from `rng` the 128 bits that seed all the random streams of one run."""
    return make_generator(rng).integers(2**32, size=4).tolist()


def make_chunk_rng(entropy: list[int], chunk_index: int) -> np.random.Generator:
    """Return the random generator of one chunk."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(chunk_index,)))


def iter_pieces(total: int, chunk_length: int, piece_length: int) -> Iterator[Piece]:
    """Split `total` replicates into chunks of `chunk_length`, and those into pieces of `piece_length`."""
    for chunk_index, chunk_start in enumerate(range(0, total, chunk_length)):
        count = min(chunk_length, total - chunk_start)
        for piece_start in range(0, count, piece_length):
            yield Piece(chunk_index, slice(piece_start, min(piece_start + piece_length, count)))


def run_replicates(
    work: Work,
    total: int,
    chunk: int,
    *,
    rng: Seed,
    n_jobs: int | None,
    title: str,
    piece: int | None = None,
) -> np.ndarray:
    """Return the rows of `total` replicates or, after Ctrl-C, of those that were finished by then.

    Without `piece`, a task is ``work(count, generator)``, for the `count` replicates of one chunk. With it,
    a task is ``work(chunk, generator, rows)``, which draws a whole chunk but analyses only the slice `rows`.
    Slow work can then be split into smaller tasks without changing the draws.
    """
    entropy = draw_entropy(rng)

    def make_task(chunk_index: int, rows: slice) -> Task:
        if piece is None:
            return partial(_run_chunk, work, rows.stop, entropy, chunk_index)
        return partial(_run_chunk, work, chunk, entropy, chunk_index, rows)

    return run_tasks(make_task, iter_pieces(total, chunk, piece or chunk), total, n_jobs=n_jobs, title=title)


def _run_chunk(work: Work, count: int, entropy: list[int], chunk_index: int, *rows: slice) -> np.ndarray:
    return work(count, make_chunk_rng(entropy, chunk_index), *rows)


def run_tasks(
    make_task: Callable[[int, slice], Task],
    all_pieces: Iterable[Piece],
    total: int,
    *,
    n_jobs: int | None,
    title: str,
) -> np.ndarray:
    """Make a task for each piece in this process, run them on `n_jobs` workers, and join their rows."""
    import joblib

    check_jobs(n_jobs)
    tasks = starmap(make_task, all_pieces)
    if _inside_task.get():
        # A bootstrap nested in a simulation. The outer run handles workers, progress and Ctrl-C.
        return np.concatenate([task() for task in tasks])
    if joblib.effective_n_jobs(n_jobs) == 1:
        results = (_run_task(task) for task in tasks)
    else:
        first_replicate = make_task(0, slice(0, 1))
        results = _run_on_workers(first_replicate, tasks, n_jobs)
    return _collect_results(results, total, title)


def make_interruption_notes(completed_count: int, requested_count: int, unit: str) -> list[Note]:
    """Return a note if the run was interrupted. Callers of `run_replicates` and `run_tasks` must emit it."""
    if completed_count == requested_count:
        return []
    cause = (
        f"Interrupted after {completed_count:,} of {requested_count:,} {unit}. The result uses those alone."
    )
    return [make_warning("interrupted", cause)]


def check_jobs(n_jobs: object) -> None:
    """Raise unless `n_jobs` is None or a nonzero integer, as joblib requires."""
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise make_argument_error("n_jobs", "a number of workers, or -1 for every core", n_jobs)


def _run_task(task: Task) -> np.ndarray:
    """Run `task` with `_inside_task` set, so that a nested run executes serially."""
    token = _inside_task.set(True)
    try:
        return task()
    finally:
        _inside_task.reset(token)


def _run_on_workers(probe: Task, tasks: Iterable[Task], n_jobs: int | None) -> Generator[np.ndarray]:
    """Yield the rows of each task, in order.

    Pickling can change an object silently, so a worker's result for `probe` must first match the result in
    this process.
    """
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend does not support return_as="generator".
        parallel = joblib.Parallel(n_jobs=n_jobs)
    expected = _run_task(probe)
    try:
        results = iter(parallel(map(joblib.delayed(_run_task), chain([probe], tasks))))
        actual = next(results)
    except Exception as error:  # Each backend has its own errors, and the probe itself has just run here.
        cause = f"The workers could not run this ({truncate_text(repr(error), 200)})."
        raise DRMError(cause, remedy=_PICKLING_REMEDY) from error
    try:
        if not _are_close(expected, actual):
            cause = "A worker's answer for the first replicate differs from that of the main process."
            raise DRMError(cause, remedy=_PICKLING_REMEDY)
        for rows in results:  # noqa: UP028  `yield from` would close the results, with a warning.
            yield rows
    finally:
        if hasattr(results, "close"):
            with suppress_warnings():  # joblib would warn of the tasks that this cancels.
                results.close()


def _are_close(expected: np.ndarray, actual: np.ndarray) -> bool:
    if expected.dtype.names:
        expected = structured_to_unstructured(expected)
        actual = structured_to_unstructured(actual)
    return np.allclose(expected, actual, rtol=WORKER_TOLERANCE, atol=WORKER_TOLERANCE, equal_nan=True)


def _collect_results(results: Generator[np.ndarray], total: int, title: str) -> np.ndarray:
    """Concatenate `results` with a progress bar. On Ctrl-C, return the completed ones, if there are any."""
    parts: list[np.ndarray] = []
    try:
        parts.extend(show_progress(results, title, total, len))
    except KeyboardInterrupt:
        results.close()
        if not parts:
            raise
    return np.concatenate(parts)
