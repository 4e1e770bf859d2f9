"""The manual is run: each page's Python blocks in order, and each drmcvx command in its sh blocks.

A text block straight after one of those is its output, in which "..." stands for anything.
"""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest

from drmcvx.cli import main
from drmcvx.cli.parser import make_parser
from drmcvx.utils import limits

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def run_block(language, code, namespace):
    if language == "python":
        exec(compile(code, "<manual>", "exec"), namespace)  # noqa: S102
        return
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("drmcvx "):
            assert main(shlex.split(line, comments=True)[1:]) == ("# exits 1" in line), line


@pytest.mark.parametrize(
    "path", [path for path in PAGES if BLOCK.search(path.read_text("utf-8"))], ids=lambda path: path.name
)
def test_code_blocks(path, penguins_csv, tmp_path, monkeypatch, capsys):
    from matplotlib import pyplot

    shutil.copy(penguins_csv, tmp_path)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(path.read_text(encoding="utf-8")):
        run_block(block[1], block[2], namespace)
        printed = capsys.readouterr().out
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert block[3] is None or doctest.OutputChecker().check_output(block[3], printed, flags), printed
    pyplot.close("all")


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert linked == {path.name for path in PAGES[1:]} - {"index.md"}


def test_the_site_lists_every_page():
    listed = set(re.findall(r"[\w/-]+\.md", (ROOT / ".mkdocs.yml").read_text(encoding="utf-8")))
    assert listed == {path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")}


def test_the_limits_page_is_in_step():
    stated = {name: value for value, name in re.findall(r"\| ([\d,]+) \| `([A-Z_]+)` \|", page("limits.md"))}
    assert stated == {name: f"{value:,}" for name, value in vars(limits).items() if name.isupper()}


def test_the_command_line_page_names_every_command_and_flag():
    commands, text = make_parser()._subparsers._group_actions[0].choices, page("cli.md")
    flags = {
        flag for parser in commands.values() for flag in re.findall(r"  (--[\w-]+)", parser.format_help())
    }
    assert [name for name in [*commands, *flags] if not re.search(rf"`{name}[ `]", text)] == []
