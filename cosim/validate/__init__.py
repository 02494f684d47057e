"""From a study and a policy to a verdict."""
