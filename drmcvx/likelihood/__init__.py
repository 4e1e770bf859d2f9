"""What is the DEL here? Coordinates, value, derivatives and the duality gap, in NumPy alone."""
