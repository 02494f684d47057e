"""Economic dispatch: the only part of cosim that imports Pyomo."""
