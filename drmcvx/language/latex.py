"""Users' labels and terms as LaTeX, so that a notebook shows them as text and never runs them as commands."""

import re

_ESCAPES = {
    "\\": r"\backslash{}",
    "^": r"\hat{}",
    "~": r"\sim{}",
    " ": r"\ ",
    **{character: "\\" + character for character in "$%&#_{}"},
    # Outside \text, a hyphen would be set as a minus sign and an apostrophe as a prime.
    **{character: r"\text{" + character + "}" for character in "-'"},
}

_INTEGER_POWER = re.compile(r"\*\*(\d+)(?![\d.])")


def format_upright(text: object) -> str:
    r"""Return `text` in upright letters, for use inside a formula.

    >>> print(format_upright("No. 2_b"))
    \mathrm{No.\ 2\_b}
    """
    return r"\mathrm{" + _escape(text) + "}"


def format_basis_term(term: str) -> str:
    r"""Return the name of a basis term, with integer exponents as superscripts.

    >>> print(format_basis_term("log(x)**2"))
    \mathrm{log(x){}^{2}}
    """
    escaped = _escape(term).replace(r"\text{-}", "-")
    return r"\mathrm{" + _INTEGER_POWER.sub(r"{}^{\1}", escaped) + "}"


def format_display_math(lines: list[str]) -> str:
    """Return formulas on separate lines, in the format that `_repr_latex_` must return."""
    return r"$\displaystyle \begin{array}{l}" + r" \\[1ex] {}".join(lines) + r"\end{array}$"


def _escape(text: object) -> str:
    printable = "".join(character if character.isprintable() else " " for character in str(text))
    return printable.translate(str.maketrans(_ESCAPES))
