"""A Markdown extension that turns TeX into MathML, so that the site needs no scripts from elsewhere."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_ROW_SPACE = re.compile(r"\\\\\[\d+ex\]")  # The converter would print the space after a row as text.
_OPERATOR = r'<mo lspace="0.1em" rspace="0.15em">\1</mo>'


def _render(match: re.Match[str]) -> str:
    tex = _ROW_SPACE.sub(r"\\\\", html.unescape(match[2]))
    mathml = convert(tex, display="block" if match[1] == "div" else "inline")
    if "\\" in mathml:
        raise ValueError(f"This formula has a command that cannot be rendered: {match[2]}")
    # The converter leaves out the thin spaces that TeX puts around a function's name.
    mathml = re.sub(r"<m[io]>(log|exp|max|min)</m[io]>", _OPERATOR, mathml)
    return f'<{match[1]} class="arithmatex">{mathml}</{match[1]}>'


class _Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_render, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Formulas(md), "mathml", 0)
