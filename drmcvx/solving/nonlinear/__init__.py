"""The maximum of the DEL under nonlinear equality constraints.

- linearization.py finds a local maximum. Read it first.
- nonlinear/multistart.py runs it from several starting points.
- nonlinear/branch_and_bound.py certifies that the best result is the global maximum.
"""
