"""Finding the modes of a linear system, and their damping."""
