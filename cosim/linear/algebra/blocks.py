"""A matrix that is written block by block, and comes out dense or sparse."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core.types import Array


class Blocks:
    """Blocks must not overlap. Each may be dense or sparse."""

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = rows, columns
        self._blocks: list[tuple[slice, slice, Any]] = []

    def __setitem__(self, place: slice | tuple[slice, slice], block: Any) -> None:
        rows, columns = place if isinstance(place, tuple) else (place, slice(None))
        self._blocks.append((rows, columns, block))

    def as_dense(self) -> Array:
        matrix = np.zeros(self._shape)
        for rows, columns, block in self._blocks:
            matrix[rows, columns] = block.toarray() if sparse.issparse(block) else block
        return matrix

    def as_sparse(self) -> sparse.csr_array:
        matrix = sparse.csr_array(self._shape)
        for rows, columns, block in self._blocks:
            own = sparse.coo_array(block)
            places = own.row + (rows.start or 0), own.col + (columns.start or 0)
            matrix += sparse.csr_array((own.data, places), shape=self._shape)
        return matrix
