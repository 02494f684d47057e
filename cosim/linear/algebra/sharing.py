"""A cache for work that is done once for each linearisation, and freed with it."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Argument = TypeVar("Argument")
Result = TypeVar("Result")


def shared(function: Callable[[Argument], Result]) -> Callable[[Argument], Result]:
    """Return the function with each of its results cached for as long as the argument lives.

    The result is stored apart from the argument, so a study does not grow when it is pickled. A result must
    not refer to its argument, or neither would ever be freed.
    """
    results: WeakKeyDictionary[Argument, Result] = WeakKeyDictionary()

    @wraps(function)
    def cached(argument: Argument) -> Result:
        if argument not in results:
            results[argument] = function(argument)
        return results[argument]

    return cached
