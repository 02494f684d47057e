"""Linear models of the grid and the closed loop: reduction, modes and margins."""
