"""A Markdown extension that shows a Jupyter notebook, with its stored outputs, as a page of the site.

A page that holds only a link to a notebook is replaced by that notebook, so a lesson has no second copy.
"""

import re
from pathlib import Path

import nbformat
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import CoalesceStreamsPreprocessor

COURSE = Path(__file__).parent.parent / "docs" / "course"

_LINK = re.compile(r"\[[^\]]+\]\((?P<name>[\w-]+\.ipynb)\)")

# nbconvert's own template, with each kind of output in a form that the site can show.
_TEMPLATE = r"""
{% extends "markdown/index.md.j2" %}

{% block stream %}
```{ .text .output .no-copy }
{{ output.text | strip_ansi }}
```
{% endblock stream %}

{% block data_text scoped %}
```{ .text .output .no-copy }
{{ output.data["text/plain"] }}
```
{% endblock data_text %}

{% block data_html scoped %}
<div class="output">{{ output.data["text/html"] }}</div>
{% endblock data_html %}

{% block data_latex scoped %}
$${{ output.data["text/latex"].strip().strip("$") }}$$
{% endblock data_latex %}

{% block data_png scoped %}
<p><img alt="The plot that the code above draws"
 src="data:image/png;base64,{{ output.data["image/png"] | trim }}"></p>
{% endblock data_png %}
"""


def as_markdown(name: str) -> str:
    """Return the notebook of this name as Markdown, with a link to download it under its title."""
    notebook = nbformat.read(COURSE / name, as_version=4)
    exporter = MarkdownExporter(raw_template=_TEMPLATE)
    exporter.register_preprocessor(CoalesceStreamsPreprocessor, enabled=True)
    text, _ = exporter.from_notebook_node(notebook)
    title, _, body = text.strip().partition("\n")
    body = body.replace("<details>", '<details markdown="1">')
    return f"{title}\n\n*To run this lesson and try its exercises, [download the notebook]({name}).*\n{body}"


class _Lessons(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        link = _LINK.fullmatch("\n".join(lines).strip())
        if link is None:
            return lines
        return as_markdown(link["name"]).splitlines()


class Notebooks(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        # The highest priority, so that every other extension sees the lesson as an ordinary page.
        md.preprocessors.register(_Lessons(md), "notebooks", 100)
