"""The baseline F_0 of a design, and integration against it.

`make_baseline` constructs a baseline from the user's input. That converts the populations into a `Grid`
of weighted points (grid.py), on which every expectation is a sum. A density is integrated by adaptive
quadrature (continuous.py), a distribution on the integers is summed (lattice.py), and a sample is its own
grid (point_masses.py).
"""
