"""Work that is done once for each operating point."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def shared(function: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Keep each result while its argument lives, and apart from it, so that a study pickles as before.

    A result must not refer to its argument, or neither would ever be freed.
    """
    results: WeakKeyDictionary[Owner, Result] = WeakKeyDictionary()

    @wraps(function)
    def once(owner: Owner) -> Result:
        if owner not in results:
            results[owner] = function(owner)
        return results[owner]

    return once
