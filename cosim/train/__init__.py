"""Training of policies and tuning of linear baselines."""
