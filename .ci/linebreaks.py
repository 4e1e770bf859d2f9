"""A Markdown extension that stops a line from breaking inside a flag, or just after a formula."""

import re

from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# A browser breaks at any hyphen. Code of over 30 characters is left free to break, so that it fits a phone.
_FLAG = re.compile(r"<code>(?=[^<]*-)[^<\n]{1,30}</code>")
_FORMULA_AND_PUNCTUATION = re.compile(r'<span class="arithmatex">[^<]*</span>[.,:;?)]+')


class _Unbroken(Postprocessor):
    def run(self, text: str) -> str:
        for pattern in (_FLAG, _FORMULA_AND_PUNCTUATION):
            text = pattern.sub(r'<span class="unbroken">\g<0></span>', text)
        return text


class LineBreaks(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # A higher priority than MathML's, so that each formula is still one piece of text.
        md.postprocessors.register(_Unbroken(md), "linebreaks", 1)
