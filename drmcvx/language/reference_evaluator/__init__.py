"""An independent evaluator of a hypothesis as the user declared it.

The parser compiles a hypothesis to rows and equations, and a solver certifies the maximum under those. If the
compilation is wrong, so is the solution, whatever its gap. So estimation/feasibility.py evaluates the
declared constraints on every fit. This package parses them a second time and shares no code with the first
parser, so that a fault in one is not repeated in the other. It only computes values, and only for input that
the first parser has accepted, so it is short.

`Claim` is the interface, with implementations for matrices, sympy, text and cvxpy.
"""
