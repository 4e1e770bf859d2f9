"""The iterations of sequential linearization, as a tuple that displays as a table."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from drmcvx.solving.problem import Iteration
from drmcvx.utils.formatting import Page, Table

if TYPE_CHECKING:
    import pandas as pd


class Rounds(tuple[Iteration, ...]):
    """A tuple with an `Iteration` for each iteration. It prints as a table, and `to_frame` gives that table.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> model = DRM([[1, 2, 4, 7], [3, 5, 6, 9], [2, 3, 8, 8]], basis="x")
    >>> history = model.fit("beta[1] * beta[2] == 0.01").history
    >>> list(history.to_frame().columns)
    ['round', 'loglik', 'violation', 'kkt_residual', 'step', 'beta[1, 0]', 'beta[2, 0]']
    >>> history[-1].kkt_residual < 1e-5
    True
    """

    _names: Sequence[str]

    def __new__(cls, iterations: Iterable[Iteration] = (), names: Sequence[str] = ()) -> Rounds:
        history = super().__new__(cls, iterations)
        history._names = names  # The names of the entries of the stacked beta.
        return history

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each iteration. Row 0 is the starting point."""
        import pandas as pd

        table = self._build_table()
        return pd.DataFrame(table.rows, columns=table.header)

    def _build_table(self) -> Table:
        header = ["round", "loglik", "violation", "kkt_residual", "step", *self._names]
        rows = [
            [
                index,
                iteration.loglik,
                iteration.violation,
                iteration.kkt_residual,
                iteration.step,
                *iteration.beta,
            ]
            for index, iteration in enumerate(self)
        ]
        return Table(header, rows)

    def __repr__(self) -> str:
        return self._build_table().text() if self else "()"

    def _repr_html_(self) -> str | None:
        if not self:
            return None
        return Page("Rounds of sequential linearization", tables=[self._build_table()]).html()
