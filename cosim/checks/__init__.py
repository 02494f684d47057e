"""The criteria of a verdict, and the figures and cautions beside it."""
