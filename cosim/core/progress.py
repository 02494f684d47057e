"""What is running now, for the logger `cosim` and for the terminal."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


def announce(text: str, progress: bool) -> None:
    logging.getLogger("cosim").info(text)
    if progress:
        tqdm.write(text, file=sys.stderr)


@contextmanager
def time_bar(total_s: float, progress: bool) -> Iterator[Callable[[float], None]]:
    """A function that shows how far a run has come, if its events last a minute or more."""
    form = "{percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} s simulated [{elapsed}<{remaining}]"
    if not progress or total_s < 60:
        yield lambda _: None
        return
    with tqdm(
        total=total_s, bar_format=form, leave=False, mininterval=0.5 if sys.stderr.isatty() else 20
    ) as bar:
        yield lambda time_s: bar.update(min(max(time_s, 0.0), total_s) - bar.n)
