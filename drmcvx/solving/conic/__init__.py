"""The conic engines, which pass the problem of likelihood/formulation.py to a conic solver.

Start with engine.py. It replaces the data by quadrature nodes (compression.py), compiles its problems once
(compiled.py), and calls the solver (solver.py). recentred.py handles ill-conditioned data, and
tangent_planes.py handles convex constraints that are not linear.
"""
