"""Runs a kernel over a batch as a `torch.autograd.Function`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from cosim.core.types import Array
from cosim.train.kernels.lanes import WIDTH, Pointer, Rows
from cosim.train.kernels.parts import Control, Curves, Loss, PackedLaw, floats
from cosim.train.networks.table import SegmentTable


class Memory(NamedTuple):
    """What a kernel works in. The backward pass replays one block at a time from its checkpoint."""

    block: int
    """Steps between checkpoints."""
    size: int
    """Rows of the state, and of a step's tape."""
    tape_rows: int
    forcing: Pointer
    checkpoints: Pointer
    state: Pointer
    state_bar: Pointer
    tape: Pointer
    scratch: Pointer


@dataclass(frozen=True, eq=False)
class Kernel:
    """A plant's two passes, both called as (plant, law, curves, path, loss, memory), and their sizes."""

    forward: Callable[..., None]
    backward: Callable[..., None]
    plant: Any
    law: PackedLaw
    steps: int
    machines: int
    start: Array
    """The state at rest."""
    forcing_rows: int
    tape_rows: int
    """For one step."""
    scratch_rows: int

    def rollout(
        self, table: SegmentTable, path: SegmentTable | None, forcing: Tensor, start: Tensor | None = None
    ) -> Tensor:
        """(terms, batch). `forcing` and `start`, by default rest, are (batch, rows) in the plant's form."""
        for given in filter(None, (table, path)):
            if len(given.slopes) != len(self.law.zeta):
                raise ValueError(f"The network has {len(given.slopes)} units, the law {len(self.law.zeta)}.")
        start = forcing.new_tensor(self.start).expand(len(forcing), -1) if start is None else start
        if forcing.shape[1] != self.forcing_rows or start.shape != (len(forcing), len(self.start)):
            raise ValueError(
                f"The shapes {tuple(forcing.shape)} and {tuple(start.shape)} do not fit the kernel."
            )
        tables = [*table, *(path or (part.detach()[:0] for part in table))]
        # As in the reference, a broken segment spoils the loss even if no state has reached it.
        return _Rollout.apply(self, forcing, start, *tables) + 0 * sum(part.detach().sum() for part in tables)


class _Chunk:
    """Up to WIDTH disturbances. Lanes left over carry none."""

    def __init__(
        self, kernel: Kernel, tables: list[list[Array]], forcing: Array, start: Array, differentiable: bool
    ) -> None:
        self.kernel, self.tables, self.start, self.size = kernel, tables, start, len(forcing)
        self.forcing = Rows(forcing.shape[1])
        self.forcing.values[:, : self.size] = forcing.T
        self.loss = Loss.allocate(kernel.steps, kernel.machines)
        # This length makes the tape of a block as large as all the checkpoints, which minimises their sum.
        balanced = max(isqrt(kernel.steps * len(kernel.start) // kernel.tape_rows), 1)
        self.block = balanced if differentiable else kernel.steps
        self.checkpoints = Rows(-(-kernel.steps // self.block) * len(kernel.start))

    def _run(self, function: Callable[..., None], taped_steps: int) -> list[Array]:
        """The derivatives by the start and by both tables."""
        kernel, size = self.kernel, len(self.kernel.start)
        curves = [
            Curves(edges, slopes, intercepts, Control.allocate(len(kernel.law.zeta), slopes.shape[1]))
            for edges, slopes, intercepts in self.tables
        ]
        state, state_bar = Rows(size), Rows(size)
        state.values[:] = kernel.start[:, None]
        state.values[:, : self.size] = self.start.T
        tape, scratch = Rows(taped_steps * kernel.tape_rows), Rows(kernel.scratch_rows)
        rows = self.forcing, self.checkpoints, state, state_bar, tape, scratch
        function(
            kernel.plant, kernel.law, *curves, self.loss, Memory(self.block, size, kernel.tape_rows, *rows)
        )
        return [
            state_bar.values[:, : self.size].T,
            *(own.control.table_bar[:, : len(own.slopes)] for own in curves),
        ]

    def forward(self) -> Array:
        self._run(self.kernel.forward, taped_steps=1)
        return self.loss.terms.values[:, : self.size]

    def backward(self, terms_bar: Array) -> list[Array]:
        self.loss.terms_bar.values[:, : self.size] = terms_bar
        return self._run(self.kernel.backward, taped_steps=self.block)


def _map(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """On as many threads as torch may use. They share nothing and never spin, so a busy machine is safe."""
    threads = min(torch.get_num_threads(), len(arguments[0]))
    if threads <= 1:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, *arguments))


def _packed(knots: Tensor, slopes: Tensor, intercepts: Tensor) -> list[Array]:
    edges = np.pad(knots.numpy(force=True), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    return [floats(edges), floats(slopes.numpy(force=True)), floats(intercepts.numpy(force=True))]


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, forcing: Tensor, start: Tensor, *parts: Tensor) -> Tensor:
        tables, differentiable = [_packed(*parts[:3]), _packed(*parts[3:])], any(ctx.needs_input_grad)
        ctx.chunks = [
            _Chunk(kernel, tables, rows.numpy(), first.numpy(force=True), differentiable)
            for rows, first in zip(forcing.split(WIDTH), start.split(WIDTH), strict=True)
        ]
        return torch.from_numpy(np.hstack(_map(_Chunk.forward, ctx.chunks))).to(forcing.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, terms_bar: Tensor) -> tuple[Tensor | None, ...]:
        """Of the start, only the integral states' derivatives are whole."""
        seeds = [columns.numpy() for columns in terms_bar.split(WIDTH, dim=1)]
        starts, *tables = zip(*_map(_Chunk.backward, ctx.chunks, seeds), strict=True)
        # Summed in the batch's order, so the threads cannot change the rounding.
        curves_bar, path_bar = (torch.from_numpy(np.sum(chunks, 0)) for chunks in tables)
        return None, None, torch.from_numpy(np.vstack(starts)), None, *curves_bar, None, *path_bar
