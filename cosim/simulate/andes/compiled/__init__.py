"""The compiled engine: ANDES's own equations and its own choice of steps, run as machine code."""
