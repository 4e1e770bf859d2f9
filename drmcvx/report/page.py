"""Renders the page from the Jinja templates, which escape every value."""

import base64
import re
from collections.abc import Callable

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from drmcvx import __version__
from drmcvx.model import DRM
from drmcvx.model_selection.goodness_of_fit import DISTANCES
from drmcvx.report import conclusion, figures, tables, technical_tables, wording
from drmcvx.report.analysis import Analysis
from drmcvx.report.comparisons import compare_pairs
from drmcvx.report.diagnostics import collect_diagnostics
from drmcvx.report.estimates import Estimates
from drmcvx.report.hypothesis import StatedHypothesis
from drmcvx.report.options import ReportOptions
from drmcvx.report.technical import TechnicalSection
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_number
from drmcvx.utils.messages import format_option, join_messages
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import HypothesisLike, Label, PerPopulation, Seed

MAX_TABULATED_PAIRS = 21
"""The tables of differences have a row for each pair of up to seven groups. More are shown as a figure."""

FLAG_PATTERN = re.compile(r"(?<!\S)--[\w-]+")


def render(
    model: DRM,
    *,
    title: str | None = None,
    p: PerPopulation | None = None,
    confidence: float = 0.95,
    side: str = "both",
    interval: str | None = None,
    level: float = 0.05,
    adjust: str | None = "holm",
    control: Label = None,
    null: HypothesisLike = None,
    alternative: HypothesisLike = None,
    n_resamples: int | None = None,
    rng: Seed = 0,
    engine: str | None = None,
) -> str:
    """Return a report on `model`, as one HTML page that needs no other file, script or network.

    It opens with the finding in the data's own words. A table of the groups, a table of their differences and
    the assumptions follow. The technical details come last, under a heading for the specialist.

    Parameters
    ----------
    model : DRM
        The data and their model. One from a table knows its columns' names, which the page then uses.
    title : str, optional
        The default is made from the names of the data's columns.
    p : float, sequence or mapping by label, optional
        The probabilities of the quantiles to show, with their differences between groups. The default shows
        the quantiles at 0.05, 0.5 and 0.95, without differences.
    confidence : float, default 0.95
        The confidence of the intervals or, with a `side`, of the tolerance limits only. The other intervals
        then have 0.95. It has no effect on the tests.
    side : {"both", "lower", "upper"}, default "both"
        "lower" and "upper" give each quantile a one-sided tolerance limit in place of its interval.
    interval : {"likelihood", "woodruff", "wald"}, optional
        The kind of interval for each group's quantiles, as for `Fit.quantiles`.
    level : float, default 0.05
        The significance level of the tests.
    adjust : {"holm", "bonferroni", "bh", "none"}, default "holm"
        How the tests of pairs allow for their number.
    control : label, optional
        Compare each group with this one only.
    null, alternative : hypothesis, optional
        A test to run besides the test of equality, as for `DRM.test`. The page opens with its result.
    n_resamples : int, optional
        For the goodness-of-fit test, which 0 leaves out. By default a named basis is tested with 999
        resamples unless that would be slow, and the automatic basis is not tested.
    rng : int or numpy.random.Generator, default 0
        The source of that test's resamples. With the default, the same data always give the same page.
    engine : str, optional
        As for `DRM.fit`.

    Returns
    -------
    str
        The page. Save it with the encoding UTF-8.

    Examples
    --------
    >>> model = DRM({"old": range(100), "new": range(30, 130)})
    >>> "Group “new” has higher values than “old”." in render(model)
    True
    """
    options = ReportOptions(
        p=p,
        confidence=confidence,
        side=side,
        interval=interval,
        level=level,
        adjust=adjust,
        control=control,
        null=null,
        alternative=alternative,
        n_resamples=n_resamples,
        rng=rng,
        engine=engine,
    )
    return Report(model, options).render_html(title)


class Report:
    """One report. `format_message` rewrites the option names in a message, as the command line's flags.

    Attributes
    ----------
    headline : str
        The conclusion of the test of equality, in one sentence.
    stated_hypothesis : StatedHypothesis or None
        The text on the user's own test.
    has_unconfirmed_difference : bool
        Whether an interval in the tables excludes "no difference" for a pair whose test does not reject.
    omissions : list of Note
        After `render_html`, the parts that the page omits, with the reasons.
    """

    def __init__(
        self, model: DRM, options: ReportOptions, *, format_message: Callable[[str], str] = str
    ) -> None:
        self.options = options
        self.format_message = format_message
        self.omissions: list[Note] = []
        self.analysis = analysis = Analysis(model, options)
        self.estimates = Estimates(analysis)
        self.pairs = compare_pairs(analysis)
        self.has_pair_tables = len(self.pairs) <= MAX_TABULATED_PAIRS or options.control is not None
        self.has_unconfirmed_difference = self.has_pair_tables and self._has_unconfirmed_difference()
        self.stated_hypothesis = None
        has_other_evidence = self.has_unconfirmed_difference
        if analysis.stated_test is not None:
            self.stated_hypothesis = StatedHypothesis(self.estimates)
            has_other_evidence |= self.stated_hypothesis.is_rejected
        self.headline = conclusion.format_headline(
            analysis, self.pairs, has_other_evidence=has_other_evidence
        )

    def _has_unconfirmed_difference(self) -> bool:
        estimates = self.estimates
        for pair in self.pairs:
            if pair.is_significant:
                continue
            probabilities: list[float | None] = [None] if estimates.has_means else []
            if self.options.p is not None:
                probabilities += estimates.list_shared_probabilities(pair.first, pair.second)
            differences = (estimates.estimate_difference(pair.first, pair.second, p) for p in probabilities)
            if pair.auc.excludes(0.5) or any(difference.excludes(0) for difference in differences):
                return True
        return False

    def render_html(self, title: str | None) -> str:
        """Return the page."""
        self.omissions = []
        analysis = self.analysis
        environment = self._create_environment()
        return environment.get_template("report.html.jinja").render(
            report=self,
            analysis=analysis,
            options=self.options,
            estimates=self.estimates,
            pairs=self.pairs,
            title=analysis.names.title if title is None else str(title),
            evidence=conclusion.format_evidence(analysis, self.estimates, self.pairs),
            stated_evidence=self.stated_hypothesis and self.stated_hypothesis.format_evidence(),
            summary=self._build_summary_tables(),
            diagnostics=collect_diagnostics(analysis, self.estimates),  # It needs the tables' notes.
            technical=TechnicalSection(analysis),
        )

    def _build_summary_tables(self) -> dict[str, list[tables.Column]]:
        """Return the tables that apply to these data and options, by name."""
        summary = {}
        if self.analysis.is_scalar:
            summary["groups"] = tables.build_group_table(self.estimates)
        if self.has_pair_tables:
            summary["differences"] = tables.build_difference_table(self.estimates, self.pairs)
            if self.options.p is not None:
                summary["percentiles"] = tables.build_percentile_difference_table(self.estimates, self.pairs)
        return summary

    def check_pair_tables(self) -> None:
        """Raise a `DRMError` if there are too many pairs to tabulate."""
        if not self.has_pair_tables:
            raise DRMError(
                f"There are {len(self.pairs):,} pairs, and a table has {MAX_TABULATED_PAIRS} at most.",
                remedy="Compare each group with one of them, by " + format_option("control") + ".",
            )

    def _create_environment(self) -> Environment:
        environment = Environment(
            loader=PackageLoader("drmcvx.report"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
            extensions=["jinja2.ext.do"],
        )
        environment.filters |= {
            "base64": lambda content: base64.b64encode(content).decode(),
            "message": self._render_message,
            "number": format_number,
            "percent": wording.format_percent,
            "percentile": wording.format_percentile,
            "and_list": wording.format_list,
        }
        environment.globals |= {
            "version": __version__,
            "adjustment_names": wording.ADJUSTMENT_NAMES,
            "distance_names": DISTANCES,
            "figures": figures,
            "tables": tables,
            "technical_tables": technical_tables,
            "omit_on_error": self._omit_on_error,
        }
        return environment

    def _render_message(self, message: str) -> Markup:
        """Escape `message`, and put each flag such as --cluster in a span that prevents a line break."""
        escaped = escape(self.format_message(message))
        return Markup(FLAG_PATTERN.sub(r"<span>\g<0></span>", escaped))

    def _omit_on_error(self, name: str, caller: Callable[[], Markup]) -> Markup:
        """Render the body of a Jinja call block. If it raises a `DRMError`, render the reason instead."""
        try:
            return caller()
        except DRMError as error:
            cause = join_messages([f"Left out: {name}.", error.cause])
            note = Note("left-out-of-report", cause, remedy=error.remedy)
            self.omissions.append(note)
            return Markup('<p class="note">{}</p>').format(self._render_message(note))
