"""Where dense matrices give way to sparse ones."""

DENSE_STATES = 700
"""Past this many, modes are searched for and Gramians sampled. Tests lower it, to take that path."""
MAX_DENSE_STATES = 2500
"""What has no sparse form is refused past this many."""


def is_large(states: int) -> bool:
    return states > DENSE_STATES


def too_large_for(feature: str, states: int) -> str:
    """Why something that has no sparse form is refused, if it is."""
    if states <= MAX_DENSE_STATES:
        return ""
    return f"{feature} takes a plant of up to {MAX_DENSE_STATES:,} states, and this one has {states:,}"
