"""Laying out text for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from cosim.records.base import Caution

_WIDTH = 100
_COLUMN_GAP = 3


def wrap(text: str, lead: str = "") -> str:
    """Return a paragraph that starts with `lead`, with its further lines indented to match."""
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def paragraphs(blocks: Iterable[str]) -> str:
    """Join the blocks that are not empty, with a blank line between them."""
    return "\n\n".join(block for block in blocks if block)


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Return a table with its first column aligned to the left, and the others to the right."""
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for first, *cells in rows:
        padded = [cell.rjust(width + _COLUMN_GAP) for cell, width in zip(cells, widths, strict=True)]
        line = first.ljust(first_width) + "".join(padded)
        lines.append(line.rstrip())
    return "\n".join(lines)


def caution_lines(cautions: Sequence[Caution]) -> str:
    """Return each caution as a paragraph of its own."""
    return "\n".join(wrap(caution.text, "Caution: ") for caution in cautions)
