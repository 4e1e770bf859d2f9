"""A complete analysis as one self-contained HTML page, which opens with the conclusion in plain language.

    options.py       the validated arguments of `render`
    analysis.py      the fit and the tests
    estimates.py     means, quantiles and their differences, with confidence intervals
    comparisons.py   which pairs of groups differ, and in which direction
    conclusion.py    the sentences on the test of equality
    hypothesis.py    the sentences on the user's own null and alternative
    diagnostics.py   the notes and assumptions, in plain language
    tables.py        the summary tables
    figures.py       the figures, as SVG
    technical.py     the data of the technical section, with technical_tables.py
    page.py          renders templates/, which holds all the HTML

wording.py and rounding.py format names and numbers. The package has no statistical method of its own: every
estimate, interval and p-value comes from a public method of `DRM` or `Fit`.
"""

from drmcvx.report.page import render

__all__ = ["render"]
