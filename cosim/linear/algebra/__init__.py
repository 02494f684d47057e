"""Matrix tools that know nothing of grids or controllers."""
