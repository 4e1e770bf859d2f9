"""How often the tests reject a true null, with their power beside it.

    python examples/levels                      every table, which takes about an hour of one core
    python examples/levels crossed hard         the named tables
    python examples/levels --rows Nested        only the rows whose names hold this text
    python examples/levels --cells Mean CDF     in a table with several cells to a row, only these
    python examples/levels --batches FILE       real batches too: a CSV with MOR and sample_name
    python examples/levels --quick              a few replicates of each row, to check that it runs

Each cell is added to the file of results as soon as it is finished, and has its own seeds. So a run can be
stopped and started again, and gives the same figures. More --replicates extend the first tables in blocks,
and a cell of theirs whose level looks too high is extended to 2,000. Delete the file to measure afresh.
"""

import argparse
import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import crossed
import further
import hard
import small_means
from tables import EXTENDED_REPLICATES, Cell, Figures, Table, exceeds_level

QUICK_REPLICATES = 1


class Results:
    """The figures of the finished cells, kept in a file with one line for each, or in no file."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.finished: dict[str, Figures] = {}
        if path is not None and path.exists():
            for line in path.read_text().splitlines():
                self.finished |= json.loads(line)

    def of(self, name: str, cell: Cell, replicates: int, block: int | None) -> Figures:
        """Return the figures of `cell`, which are the sums over its blocks if it has any."""
        if block is None:
            return self._saved(f"{name}; {replicates}", partial(cell.measure, replicates))
        totals = self._sum_blocks(name, cell, replicates, block)
        if QUICK_REPLICATES < replicates < EXTENDED_REPLICATES and exceeds_level(totals):
            return self._sum_blocks(name, cell, EXTENDED_REPLICATES, block)
        return totals

    def _sum_blocks(self, name: str, cell: Cell, replicates: int, block: int) -> Figures:
        totals: Counter[str] = Counter()
        for index, done in enumerate(range(0, replicates, block)):
            count = min(block, replicates - done)
            totals.update(self._saved(f"{name}; {count}; {index}", partial(cell.measure, count, index)))
        return totals

    def _saved(self, key: str, measure: Callable[[], Figures]) -> Figures:
        if key not in self.finished:
            self.finished[key] = measure()
            if self.path is not None:
                with self.path.open("a") as file:
                    print(json.dumps({key: self.finished[key]}), file=file)
        return self.finished[key]


def print_row(texts: list[str]) -> None:
    print("| " + " | ".join(texts) + " |", flush=True)


def run(name: str, table: Table, results: Results, arguments: argparse.Namespace) -> None:
    replicates = arguments.replicates or table.replicates
    print(f"\n{name}: {replicates:,} replicates\n")
    print_row(list(table.header))
    print_row(["---"] * len(table.header))
    for row, cells in table.rows.items():
        if arguments.rows in row:
            texts = [row]
            for cell in cells:
                if cell.name and arguments.cells and cell.name not in arguments.cells:
                    texts.append("")
                    continue
                texts += table.show(results.of(f"{name}; {row}; {cell.name}", cell, replicates, table.block))
            print_row(texts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help="all by default")
    parser.add_argument("--rows", default="", metavar="TEXT")
    parser.add_argument("--cells", nargs="+", metavar="NAME")
    parser.add_argument("--batches", metavar="FILE")
    parser.add_argument("--replicates", type=int, help="each table has its own default")
    parser.add_argument("--results", type=Path, default=Path("levels.jsonl"), metavar="FILE")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.replicates = QUICK_REPLICATES
        arguments.results = None

    tables = {
        "crossed": crossed.table(),
        "small-means": small_means.make_table(),
        **hard.tables(),
        **further.tables(arguments.batches),
    }
    unknown = [name for name in arguments.tables if name not in tables]
    if unknown:
        parser.error(f"there is no table {unknown[0]!r}: choose from {', '.join(tables)}")
    results = Results(arguments.results)
    for name in arguments.tables or tables:
        run(name, tables[name], results, arguments)


if __name__ == "__main__":
    main()
