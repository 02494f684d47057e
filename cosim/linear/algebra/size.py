"""The sizes at which dense matrices give way to sparse ones."""

DENSE_STATES = 700
"""Past this many states, modes are searched for and Gramians sampled. Tests lower it, to take that path."""
MAX_DENSE_STATES = 2500
"""Past this many states, a feature that has no sparse form is refused."""


def is_large(states: int) -> bool:
    """Return whether a system with this many states is kept sparse."""
    return states > DENSE_STATES


def too_large_for(feature: str, states: int) -> str:
    """Return why a feature that has no sparse form cannot take this many states, or "" if it can."""
    if states <= MAX_DENSE_STATES:
        return ""
    return f"{feature} takes a plant of up to {MAX_DENSE_STATES:,} states, and this one has {states:,}"
