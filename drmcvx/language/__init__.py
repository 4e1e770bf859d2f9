"""Parsing of bases and hypotheses from text, sympy and cvxpy.

Start with basis.py and hypothesis.py, which define the two standard forms that the other packages use.

- For a basis, callables.py validates a Python function, and indicators.py adds terms for zeros and censored
  values. normal_scores.py has the normal score z, and automatic_basis.py the default basis of its powers.
- For a hypothesis, parameters.py and quantities.py define the unknowns.
- relation_parser.py parses its text and sympy relations, and convex/ converts cvxpy constraints.
- linear.py, moment_constraints.py and nonlinear.py define the constraint types.
- For both, expression_parser.py parses text into sympy, and numeric.py compiles sympy to NumPy.
"""
