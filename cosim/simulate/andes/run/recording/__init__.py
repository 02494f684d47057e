"""What is recorded of a run at each step, whoever drives it."""
