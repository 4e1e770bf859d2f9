"""The lessons run, their stored outputs are today's, and each exercise accepts its solution.

To refresh the outputs:

    jupyter nbconvert --to notebook --execute --inplace --ExecutePreprocessor.record_timing=False \
        docs/course/*.ipynb
"""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

COURSE = Path(__file__).parent.parent / "docs" / "course"
LESSONS = sorted(COURSE.glob("*.ipynb"))
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")
SOLUTION = re.compile(r"<summary>Solution</summary>\s+```python\n(.*?)```", re.S)
BLANK = "answer = None\n"


def text_of(cell):
    parts = [output.get("text") or output.data["text/plain"] for output in cell.get("outputs", [])]
    return "".join(parts)


def formats_of(cell):
    return [sorted(output.data) for output in cell.get("outputs", []) if "data" in output]


def assert_same_output(stored, fresh):
    """The words must be the same. A solver's last digits may differ from machine to machine.

    In a cell with the tag "depends-on-rounding", such as an iteration that does not settle, all of them may.
    """
    assert formats_of(stored) == formats_of(fresh)
    if "depends-on-rounding" in stored.metadata.get("tags", []):
        return
    words = [NUMBER.sub(" # ", text_of(cell)).split() for cell in (stored, fresh)]
    assert words[0] == words[1]
    numbers = [[float(number) for number in NUMBER.findall(text_of(cell))] for cell in (stored, fresh)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.002, abs=0.0002), stored.source


def solved_exercises(cells):
    """Return each exercise's cell, with the solution that follows it in place of the blank."""
    return [
        nbformat.v4.new_code_cell(cell.source.replace(BLANK, SOLUTION.search(cells[index + 1].source)[1]))
        for index, cell in enumerate(cells)
        if cell.source.startswith(BLANK)
    ]


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_as_stored_and_its_solutions_are_right(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = nbformat.read(path, as_version=4)
    fresh = nbformat.read(path, as_version=4)
    fresh.cells += solved_exercises(stored.cells)
    NotebookClient(fresh, resources={"metadata": {"path": tmp_path}}).execute()

    for stored_cell, fresh_cell in zip(stored.cells, fresh.cells, strict=False):
        assert_same_output(stored_cell, fresh_cell)
    exercises = [cell for cell in stored.cells if re.match(r"\*\*\d\.", cell.source)]
    marks = [line for cell in fresh.cells for line in text_of(cell).splitlines() if line == "Right."]
    assert len(marks) == len(exercises) >= 3


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_stores_no_path_or_warning(path):
    for cell in nbformat.read(path, as_version=4).cells:
        assert not re.search(r"(/[\w.-]+){3}|\w:\\\w+\\", text_of(cell))
        assert all(output.get("name") != "stderr" for output in cell.get("outputs", []))


def test_each_lesson_has_a_page_that_only_links_to_it():
    assert len(LESSONS) == 4
    for path in LESSONS:
        title = nbformat.read(path, as_version=4).cells[0].source.splitlines()[0].removeprefix("# ")
        assert path.with_suffix(".md").read_text(encoding="utf-8") == f"[{title}]({path.name})\n"
