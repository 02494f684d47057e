"""What happens to the grid and to the communication network during a run."""
