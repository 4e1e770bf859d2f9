import copy
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drmcvx.utils import validation
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import (
    Message,
    format_for_command_line,
    format_option,
    join_messages,
    make_dual_message,
)

FLAGS = {"--sampling-weights", "--calibration", "--resamples", "--seed", "--level", "--header-row", "--null"}


@pytest.mark.parametrize(
    ("message", "python", "command_line"),
    [
        (format_option("sampling_weights"), "sampling_weights", "--sampling-weights"),
        (format_option("n_resamples", 999), "n_resamples=999", "--resamples 999"),
        (format_option("calibration", "rao-scott"), "calibration='rao-scott'", "--calibration rao-scott"),
        (format_option("null", "F[a] == F[b]"), "null='F[a] == F[b]'", '--null "F[a] == F[b]"'),
        (format_option("pool", False), "pool=False", "--no-pool"),
        (make_dual_message("fit.estimate", "drmcvx estimate"), "fit.estimate", "drmcvx estimate"),
        (format_option("bandwidth", 2), "bandwidth=2", "bandwidth=2"),  # This command has no such flag.
    ],
)
def test_option_has_python_and_flag_forms(message, python, command_line):
    assert message == python
    assert format_for_command_line(message, FLAGS) == command_line


def test_concatenation_preserves_both_forms():
    message = "Give " + format_option("rng") + " and "
    message += format_option("level", 0.1)
    assert message == "Give rng and level=0.1"
    assert format_for_command_line(message, FLAGS) == "Give --seed and --level 0.1"


def test_join_skips_empty_parts_and_preserves_both_forms():
    message = join_messages(["", format_option("rng"), "", "or", format_option("level")], ", ")
    assert message == "rng, or, level"
    assert format_for_command_line(message, FLAGS) == "--seed, or, --level"
    assert join_messages([]) == ""


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.text() | st.sampled_from(["sampling_weights", "calibration='bootstrap'", "rng must be"]))
def test_user_text_is_unchanged(text):
    message = f"No column is named {text}. Correct " + format_option("sampling_weights") + "."
    assert (
        format_for_command_line(message, FLAGS) == f"No column is named {text}. Correct --sampling-weights."
    )
    assert format_for_command_line(text, FLAGS) == text


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_copy_preserves_both_forms(clone):
    message = clone("Give " + format_option("rng", 1) + ".")
    assert type(message) is Message
    assert message == "Give rng=1."
    assert format_for_command_line(message, FLAGS) == "Give --seed 1."


@pytest.mark.parametrize(
    ("check", "python", "command_line"),
    [
        (
            lambda: validation.check_count("n_resamples", "n_resamples"),
            "n_resamples must be a whole number of at least 1, not 'n_resamples'.",
            "--resamples must be a whole number of at least 1, not 'n_resamples'.",
        ),
        (
            lambda: validation.check_choice("A method", "x", ("a", "b")),
            "A method must be one of 'a', 'b', not 'x'.",
            "A method must be one of 'a', 'b', not 'x'.",
        ),
        (
            lambda: validation.check_count(format_option("header_row") + ", counted from 1,", 0),
            "header_row, counted from 1, must be a whole number of at least 1, not 0.",
            "--header-row, counted from 1, must be a whole number of at least 1, not 0.",
        ),
        (
            lambda: validation.make_generator(-1),
            "rng must be a seed (a whole number, 0 or more), a numpy Generator or None, not -1.",
            "--seed must be a seed (a whole number, 0 or more), not -1.",
        ),
    ],
)
def test_a_check_names_the_argument_or_its_flag(check, python, command_line):
    with pytest.raises(DRMError) as caught:
        check()
    assert str(caught.value) == python
    assert format_for_command_line(caught.value.message, FLAGS) == command_line
