"""The data of the technical section: the analysis of the paper's section 6, with its certificate.

The text is in templates/technical.html.jinja. A method that does not apply to the data raises a `DRMError`,
and the template shows its message in place of that part.
"""

from functools import partial
from typing import TYPE_CHECKING

from drmcvx import plots
from drmcvx.model_selection.classical_tests.comparison import collect_test_notes
from drmcvx.report import figures, technical_tables
from drmcvx.report.analysis import Analysis
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.formatting import Page, Result, Table, render_page
from drmcvx.utils.messages import make_dual_message

if TYPE_CHECKING:
    import pandas as pd

MAX_POPULATIONS = 12
"""With more, the tables of pairs have hundreds of rows, and the curves of a plot are indistinguishable."""


class TechnicalSection:
    """The tables and figures of the technical section.

    Attributes
    ----------
    notes : list of str
        The notes of every result that has been formatted so far.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.fit = analysis.fit
        self.options = analysis.options
        self.notes: list[str] = list(analysis.pairwise_table.attrs["notes"])

    @property
    def can_plot(self) -> bool:
        return self.analysis.is_scalar and len(self.fit.labels) <= MAX_POPULATIONS

    def format_result(self, result: Result) -> Page:
        """Return the facts and tables of `result`, and record its notes."""
        page = render_page(result)
        self.notes += page.notes
        return page

    def compare_tests(self) -> Table:
        """Return the test of equality beside the classical tests."""
        return technical_tables.build_test_table(self._run_comparison(pairwise=False))

    def compare_pairwise_tests(self) -> tuple[Table, Table]:
        """Return the unadjusted and the adjusted p-values of each pair, by each test."""
        self._check_population_count("Use " + make_dual_message("model.pairwise()", "drmcvx pairwise") + ".")
        comparison = self._run_comparison(pairwise=True)
        return (
            technical_tables.build_pvalue_table(comparison, adjusted=False),
            technical_tables.build_pvalue_table(comparison, adjusted=True),
        )

    def render_densities(self) -> bytes:
        """Return a panel for each population, with its histogram and kernel density."""
        self.analysis.require_scalar()
        self._check_population_count("Draw some of them with drmcvx.plots.")
        return figures.render_svg([partial(plots.densities, self.fit, [label]) for label in self.fit.labels])

    def render_cdfs(self) -> bytes:
        confidence = self.options.two_sided_confidence
        return figures.render_svg([partial(plots.cdfs, self.fit, confidence=confidence)])

    def render_log_ratios(self) -> bytes:
        confidence = self.options.two_sided_confidence
        return figures.render_svg([partial(plots.log_ratios, self.fit, confidence=confidence)])

    def _run_comparison(self, *, pairwise: bool) -> pd.DataFrame:
        with suppress_warnings():
            comparison = self.analysis.model.compare(
                pairwise, adjust=self.options.adjust, engine=self.options.engine
            )
        self.notes += collect_test_notes(comparison)
        return comparison

    def _check_population_count(self, remedy: str) -> None:
        count = len(self.fit.labels)
        if count > MAX_POPULATIONS:
            raise DRMError(
                f"There are {count} populations, and a report shows this for {MAX_POPULATIONS} at most.",
                remedy=remedy,
            )
