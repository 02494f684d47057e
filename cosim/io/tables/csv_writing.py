"""Writing a table as CSV that is safe to open in a spreadsheet."""

import numbers
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.io.tables.sheets import with_named_index

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs text that starts so. ' and # are here so that such text reads back unchanged.
_NEEDS_ESCAPE = re.compile(r"\s*[-=+@＝＋－＠'#]|[\t\n]")
# A spreadsheet set for semicolons or tabs starts a new cell at these, quoted or not.
_INNER_FORMULA = re.compile(r'[;\t\n](?=[ "]*[-=+@＝＋－＠])')


def csv_text(frame: "pd.DataFrame") -> str:
    """Return a table as CSV in which numbers keep every digit and no text can run as a formula.

    A named index is written as a column. Text that a spreadsheet would run gets a leading apostrophe.
    """
    import pandas as pd

    def escaped(cell: Any) -> Any:
        if isinstance(cell, numbers.Number) or pd.isna(cell) is True:
            return cell
        return _escaped_text(str(cell))

    safe = with_named_index(frame).copy()
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [escaped(cell) for cell in safe.iloc[:, position]]
            safe.isetitem(position, np.array(cells, dtype=object))
    safe.columns = pd.Index([escaped(name) for name in safe.columns], dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")


def _escaped_text(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _INNER_FORMULA.sub(r"\g<0>'", text)
    return "'" + text if _NEEDS_ESCAPE.match(text) else text
