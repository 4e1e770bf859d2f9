import math
import re
from html.parser import HTMLParser
from typing import NamedTuple

import pytest

from drmcvx.report import render


def parse_number(text):
    return float(text.replace(",", "").replace("\N{MINUS SIGN}", "-").rstrip("%"))


class Cell(NamedTuple):
    """A cell of a summary table, with its numbers parsed on request."""

    text: str
    detail: str

    @property
    def value(self):
        return parse_number(self.text)

    @property
    def interval(self):
        if self.detail == "too few data":
            return -math.inf, math.inf
        if match := re.fullmatch("at (least|most) (.+)", self.detail):
            end = parse_number(match[2])
            return (end, math.inf) if match[1] == "least" else (-math.inf, end)
        low, high = self.detail.split(" to ")
        return parse_number(low), parse_number(high)


class ParsedPage(HTMLParser):
    """The tags, links and text of a page. "|" separates text nodes.

    `front` is the text before the technical section, and `back` is the rest. `cells` maps a row's heading and
    a column's heading to a cell of a summary table. The heading of a pair's row is "b against a".
    """

    def __init__(self, html):
        super().__init__()
        self.html = html
        self.tags = set()
        self.links = []
        self.text_nodes = []
        self.cells = {}
        self._cell_parts = None
        self.feed(html[html.index("<body>") :])
        self.text = "|".join(self.text_nodes)
        self.front, _, self.back = self.text.partition("For the specialist")
        self.title = self.text_nodes[0]
        self.headline, self.evidence = self._find_paragraphs("conclusion")
        if 'id="hypothesis"' in html:
            self.verdict, self.effect = self._find_paragraphs("hypothesis")

    def _find_paragraphs(self, section_id):
        pattern = rf'id="{section_id}">\s*<p class="lead">(.*?)</p>\s*<p>(.*?)</p>'
        return re.search(pattern, self.html, re.DOTALL).groups()

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if "data-heading" in attributes:
            self._column_heading = attributes["data-heading"]
            self._cell_parts = [""]
        elif tag == "small":
            self._cell_parts.append("")

    def handle_data(self, data):
        if data.strip():
            self.text_nodes.append(re.sub(r"[ \n]+", " ", data).strip(" "))
        if self._cell_parts is not None:
            self._cell_parts[-1] += data

    def handle_endtag(self, tag):
        if self._cell_parts is None or tag not in ("th", "td"):
            return
        if tag == "th":
            self._row_heading = " ".join(self._cell_parts)
        else:
            self.cells[self._row_heading, self._column_heading] = Cell(*[*self._cell_parts, ""][:2])
        self._cell_parts = None


@pytest.fixture
def full_report():
    return lambda model, **options: ParsedPage(render(model, **options))


@pytest.fixture
def report(monkeypatch):
    """Render a quick report: Newton's method, no goodness-of-fit test and no figures."""
    monkeypatch.setattr("drmcvx.report.figures.render_svg", lambda *panels, **size: b"<svg/>")
    defaults = {"engine": "newton", "n_resamples": 0}
    return lambda model, **options: ParsedPage(render(model, **defaults | options))
