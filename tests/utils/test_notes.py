import copy
import json
import pickle
import warnings

import pytest

from drmcvx.utils import exceptions
from drmcvx.utils.messages import format_for_command_line, format_option
from drmcvx.utils.notes import Note, emit_warnings, make_warning

REMEDY = "Give " + format_option("calibration", "bootstrap") + "."
SPELT_AS_A_FLAG = "Too few. Give --calibration bootstrap."
CLONES = [copy.copy, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]


def test_a_note_is_the_text_of_its_cause_and_remedy():
    note = Note("few-clusters", "Too few.", remedy=REMEDY)
    assert note == "Too few. Give calibration='bootstrap'."
    assert json.loads(json.dumps([note])) == [note]
    assert format_for_command_line("Note: " + note, {"--calibration"}) == "Note: " + SPELT_AS_A_FLAG
    assert Note("few-clusters", "Too few.") == "Too few."


@pytest.mark.parametrize("clone", CLONES)
def test_note_copy_preserves_attributes(clone):
    note = clone(make_warning("few-clusters", "Too few.", remedy=REMEDY))
    assert type(note) is Note
    assert (note.kind, note.severity, note.cause, note.remedy) == (
        "few-clusters",
        "warning",
        "Too few.",
        REMEDY,
    )
    assert format_for_command_line(note, {"--calibration"}) == SPELT_AS_A_FLAG


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("kind", [exceptions.DRMError, exceptions.LabelError, exceptions.SolverError])
def test_error_copy_preserves_attributes(kind, clone):
    error = clone(kind("Too few.", remedy=REMEDY))
    assert type(error) is kind
    assert (error.cause, error.remedy) == ("Too few.", REMEDY)
    assert str(error) == "Too few. Give calibration='bootstrap'."
    assert format_for_command_line(error.message, {"--calibration"}) == SPELT_AS_A_FLAG


def test_warning_is_emitted_once_with_category_and_caller_location():
    few = make_warning("few-clusters", "Too few.")
    separated = make_warning("separation", "Separated.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        emit_warnings([few, Note("ties", "There are ties."), separated, few])
    assert [warning.message.args[0].kind for warning in caught] == ["few-clusters", "separation"]
    assert [warning.category for warning in caught] == [exceptions.DRMWarning, exceptions.SeparationWarning]
    assert {warning.filename for warning in caught} == {__file__}
