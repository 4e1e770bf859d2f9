"""The argument parser: argparse, adapted for repeated flags and for values that start with a minus sign."""

import argparse
import re
import sys
from typing import Any

from drmcvx import __version__
from drmcvx.cli import checking, distributions, inference, planning, quantities, report, simulation, verify

_HYPOTHESIS_FLAGS = ("null", "alternative")


class _StoreAction(argparse.Action):
    """Store a flag's value, and record in the namespace's `given` that the user gave it.

    Repeated hypotheses are concatenated. For any other repeated flag the last value is used, with a warning.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        given = vars(namespace).setdefault("given", set())
        previous = getattr(namespace, self.dest)
        if self.dest in given and value != previous:
            if self.dest in _HYPOTHESIS_FLAGS and self.choices is None:
                value = f"{previous}; {value}"
            else:
                message = f"{flag} takes one value, so {value!r} replaces {previous!r}."
                print(f"drmcvx: warning: {message}", file=sys.stderr)
        given.add(self.dest)
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A later flag could make an abbreviation in someone's script ambiguous.
        super().__init__(**options, allow_abbrev=False)
        self.register("action", None, _StoreAction)


def make_parser() -> argparse.ArgumentParser:
    """Return the parser. It gives `run`, the command's function, and `flags`, the flags of all commands."""
    parser = _Parser(
        prog="drmcvx",
        description="Compare populations under the density ratio model, by certified DEL ratio tests.",
        epilog="Exit status: 0 on success, 1 when verify disagrees, 2 for bad input or no certified answer.",
    )
    parser.add_argument("--version", action="version", version=f"drmcvx {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (report, checking, inference, quantities, distributions, verify, planning, simulation):
        module.add_commands(commands)
    for name, command in commands.choices.items():
        if name != "report":
            command.add_argument(
                "--csv", metavar="FILE", help="save the result as a table too, with all its digits"
            )
        command.add_argument(
            "--force", action="store_true", help="replace an output file that drmcvx did not write"
        )
        command.add_argument(
            "--verbose", action="store_true", help="log the solvers' iterations and results to standard error"
        )
        # Otherwise argparse takes values such as -1,1 and -1e-3 and -beta[1]==2 for unknown options.
        command._negative_number_matcher = re.compile(r"-[^-]")
    flags = {flag for command in commands.choices.values() for flag in command._option_string_actions}
    parser.set_defaults(flags=flags, csv=None)
    return parser
