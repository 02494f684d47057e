"""What is running now, for the logger `cosim` and for the terminal."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_MIN_RUN_WITH_BAR_S = 60.0
_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} s simulated [{elapsed}<{remaining}]"
_TERMINAL_REDRAW_S = 0.5
# A log file keeps every redrawn line.
_LOG_REDRAW_S = 20.0


def announce(text: str, progress: bool) -> None:
    """Log a line, and with `progress` also print it to standard error, clear of any progress bar."""
    logging.getLogger("cosim").info(text)
    if progress:
        tqdm.write(text, file=sys.stderr)


@contextmanager
def time_bar(total_s: float, progress: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes a run's simulated time and shows it on a progress bar.

    There is a bar only with `progress`, and only if `total_s` is a minute or more.
    """
    if not progress or total_s < _MIN_RUN_WITH_BAR_S:
        yield lambda _: None
        return
    redraw_s = _TERMINAL_REDRAW_S if sys.stderr.isatty() else _LOG_REDRAW_S
    with tqdm(total=total_s, bar_format=_BAR_FORMAT, leave=False, mininterval=redraw_s) as bar:

        def show(time_s: float) -> None:
            shown_s = min(max(time_s, 0.0), total_s)
            bar.update(shown_s - bar.n)

        yield show
