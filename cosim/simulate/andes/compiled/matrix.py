"""The Jacobian, and the matrix of Newton's method with its factors."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from kvxopt import klu
from kvxopt.base import matrix, spmatrix

from cosim.core.types import Array
from cosim.simulate.andes.compiled.equations import Equations, add_at, scale
from cosim.simulate.andes.compiled.models import ModelStages
from cosim.simulate.andes.compiled.pipeline import Pipeline, Stage
from cosim.simulate.andes.compiled.tracing import loop
from cosim.simulate.andes.factorisation import note_new_jacobian

_BLOCKS = ("fx", "fy", "gx", "gy")


def _flat(column: Any) -> Array:
    """A view of one of kvxopt's."""
    return (
        np.asarray(column).ravel()
        if len(column)
        else np.zeros(0, dtype=int if column.typecode == "i" else float)
    )


class JacobianUpdate:
    """Leaves in the system's four blocks what `System.j_update` would."""

    def __init__(self, system: Any, equations: Equations) -> None:
        self._system = system
        self._values = {name: system.dae.tpl[name].V for name in _BLOCKS}
        sums = [stage for name in _BLOCKS for stage in self._sum(name)]
        self._pipeline = Pipeline([*equations.of_models(ModelStages.derivatives), *sums])

    def _sum(self, name: str) -> Iterator[Stage]:
        template, values = self._system.dae.tpl[name], _flat(self._values[name])
        height = template.size[0]
        keys = _flat(template.J) * height + _flat(template.I)
        yield loop(scale, len(values), values, _flat(template.V), 1)
        for model in self._system.exist.pflow_tds.values():
            for rows, columns, terms in model.triplets.zip_ijv(name):
                if len(rows):
                    places = np.searchsorted(keys, np.asarray(columns) * height + rows)
                    yield loop(add_at, len(rows), terms, values, places)

    def __call__(self) -> None:
        dae = self._system.dae
        self._pipeline()
        for name, values in self._values.items():
            if len(getattr(dae, name)) != len(values):  # A bus that is cut off adds entries.
                dae.restore_sparse(name)
            if len(values):
                getattr(dae, name).V = values
        self._system.j_islands()
        note_new_jacobian(self._system)


class NewtonMatrix:
    """[[T - a·fx, -a·fy], [b·gx, b·gy]], which is factorised only when it has changed.

    ANDES builds and factorises it anew in every iteration.
    """

    def __init__(self, system: Any) -> None:
        self._dae, self._tds = system.dae, system.TDS
        self._column = matrix(0.0, (system.dae.n + system.dae.m, 1))
        self.vector = _flat(self._column)
        """`solve` replaces it by the solution."""
        self._blocks: list[Any] = [None] * len(_BLOCKS)
        self._counts: list[int] = []
        self._matrix: Any = None
        self._factorised: tuple[float, float, bytes] | None = None

    def solve(self, by_rates: float, by_residuals: float) -> None:
        dae = self._dae
        blocks, wanted = [dae.fx, dae.fy, dae.gx, dae.gy], (by_rates, by_residuals, dae.Tf.tobytes())
        replaced = not all(map(operator.is_, blocks, self._blocks))
        try:
            if replaced or self._tds.jacobian_is_new or wanted != self._factorised:
                self._factorised, self._tds.jacobian_is_new = None, False
                if replaced or list(map(len, blocks)) != self._counts:
                    self._lay_out(blocks)
                self._factorise(by_rates, by_residuals)
                self._factorised = wanted
            klu.solve(self._matrix, self._analysis, self._factors, self._column)
        except ArithmeticError:  # It is singular.
            self.vector[:] = np.nan

    def _lay_out(self, blocks: list[Any]) -> None:
        states, size = self._dae.n, len(self.vector)
        keys = [np.arange(states) * (size + 1)]
        for name, block in zip(_BLOCKS, blocks, strict=True):
            rows, columns = (
                _flat(block.I) + states * (name[0] == "g"),
                _flat(block.J) + states * (name[1] == "y"),
            )
            keys.append(columns * size + rows)
        self._keys, self._places = np.unique(np.concatenate(keys), return_inverse=True)
        self._blocks, self._counts, self._pattern = blocks, list(map(len, blocks)), b""

    def _factorise(self, by_rates: float, by_residuals: float) -> None:
        factors = -by_rates, -by_rates, by_residuals, by_residuals
        terms = [factor * _flat(block.V) for factor, block in zip(factors, self._blocks, strict=True)]
        values = np.bincount(self._places, np.concatenate([self._dae.Tf, *terms]), len(self._keys))
        # Zeros would mislead KLU's choice of pivots, and it needs a new analysis for each new pattern.
        present = values != 0
        if present.tobytes() == self._pattern:
            self._matrix.V = matrix(values[present])
        else:
            size, self._pattern = len(self.vector), b""
            columns, rows = np.divmod(self._keys[present], size)
            self._matrix = spmatrix(matrix(values[present]), matrix(rows), matrix(columns), (size, size))
            self._analysis, self._pattern = klu.symbolic(self._matrix), present.tobytes()
        self._factors = klu.numeric(self._matrix, self._analysis)
