"""cvxpy constraints: their rows if they are affine, and otherwise their tangent planes.

- convex/expression.py rewrites a user's expression on the stacked beta.
- residual.py expresses each type of constraint as one convex function.
- finite_differences.py differentiates that function, and constraints.py builds its tangent planes.
"""
