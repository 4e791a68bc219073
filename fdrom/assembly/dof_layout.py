"""A function space's degrees of freedom as flat arrays.

An *owned* array holds this rank's entries, field after field. A *ghosted* array holds those, then copies of the
entries that this rank reads from others. Both may have columns. The first rank owns an `R` field.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdrom.backend.spaces import local_nodes, owned_nodes
from fdrom.base import Array, Comm, total
from fdrom.base.rounding import TINY
from fdrom.statement.spaces import Space, is_real


class Layout:
    _reaches = False  # on any rank, beyond Firedrake's own halo

    def __init__(self, space: Space, comm: Comm) -> None:
        self.space = space
        self.comm = comm
        self.fields = tuple(space.subspaces)
        sizes = [self._sizes(field) for field in self.fields]
        self.owned = sum(owned for owned, _ in sizes)
        self.local = sum(size for _, size in sizes)  # the entries that Firedrake has on this rank
        self.size = self.local
        self._reached = np.empty(0, PETSc.IntType)
        self.slices: list[slice] = []
        # For each field, where the entries of Firedrake's local array stand in a ghosted array.
        self.places: list[Array] = []
        start = 0
        ghost = self.owned
        for owned, size in sizes:
            self.slices.append(slice(start, start + owned))
            self.places.append(np.r_[start : start + owned, ghost : ghost + size - owned].astype(PETSc.IntType))
            start += owned
            ghost += size - owned

    @cached_property
    def first_parts(self) -> Array:
        """A *part* is one component of one field. The number of each field's first, and then their count."""
        return np.cumsum([0, *(field.block_size for field in self.fields)])

    @property
    def part_count(self) -> int:
        return int(self.first_parts[-1])

    @cached_property
    def parts(self) -> Array:
        """The part of each owned entry."""
        pieces = zip(self.first_parts[:-1], self.fields, self.slices, strict=True)
        return np.concatenate([first + np.arange(at.stop - at.start) % field.block_size for first, field, at in pieces])

    @cached_property
    def _part_lengths(self) -> Array:
        return np.maximum(total(self.comm, np.bincount(self.parts, minlength=self.part_count)), 1)

    def part_sizes(self, values: Array) -> Array:
        """The root mean square of each part of an owned array; its columns count together."""
        squares = values**2 if values.ndim == 1 else np.einsum("ij,ij->i", values, values)
        return np.sqrt(total(self.comm, np.bincount(self.parts, squares, self.part_count)) / self._part_lengths)

    def relative_size(self, change: Array, scales: Array) -> float:
        """That of an owned array, in the part where it is largest beside that part's scale."""
        return float((self.part_sizes(change) / (scales + TINY)).max())

    def _sizes(self, field: Space) -> tuple[int, int]:
        if is_real(field):
            return field.block_size * (self.comm.rank == 0), field.block_size
        return owned_nodes(field) * field.block_size, local_nodes(field) * field.block_size

    @cached_property
    def starts(self) -> Array:
        """The first global index of each rank, then the global size."""
        return np.cumsum([0, *self.comm.allgather(self.owned)])

    @cached_property
    def numbers(self) -> Array:
        """The global index of each ghosted entry."""
        scratch = fd.Function(self.space)
        self.write(scratch, np.arange(self.owned, dtype=float) + self.starts[self.comm.rank])
        return np.r_[self._read_local(scratch), self._reached].astype(PETSc.IntType)

    def reach(self, field: int, entries: Array) -> Array:
        """The ghosted places of a field's entries, given by their global numbers in that field's own space.

        Those of other ranks become further ghosts. So all ranks call this, and before they make any ghosted array.
        """
        spans = np.array(self.comm.allgather((self.slices[field].start, self.slices[field].stop)))
        firsts = np.cumsum([0, *(spans[:, 1] - spans[:, 0])])
        ranks = np.searchsorted(firsts, entries, side="right") - 1
        places = entries - firsts[ranks] + spans[ranks, 0]
        is_far = ranks != self.comm.rank
        numbers = (places + self.starts[ranks])[is_far]
        self._reached = np.r_[self._reached, np.setdiff1d(numbers, self._reached)].astype(PETSc.IntType)
        order = np.argsort(self._reached)
        places[is_far] = self.local + order[np.searchsorted(self._reached, numbers, sorter=order)]
        self.size = self.local + len(self._reached)
        self._reaches = True
        for outdated in ("numbers", "_forest"):
            self.__dict__.pop(outdated, None)
        return places

    def read(self, function: fd.Function) -> Array:
        parts = zip(function.subfunctions, self.slices, strict=True)
        return np.concatenate([part.dat.data_ro.ravel()[: at.stop - at.start] for part, at in parts])

    def read_ghosted(self, function: fd.Function) -> Array:
        return self.expand(self.read(function)) if self._reaches else self._read_local(function)

    def _read_local(self, function: fd.Function) -> Array:
        values = np.empty(self.local)
        for part, places in zip(function.subfunctions, self.places, strict=True):
            values[places] = part.dat.data_ro_with_halos.ravel()
        return values

    def write(self, function: fd.Function, values: Array) -> None:
        for field, part, at in zip(self.fields, function.subfunctions, self.slices, strict=True):
            data = part.dat.data_wo
            data[...] = (self.comm.bcast(values[at]) if is_real(field) else values[at]).reshape(data.shape)

    def expand(self, owned: Array) -> Array:
        """Owned to ghosted."""
        if self.comm.size == 1:
            return np.ascontiguousarray(owned)
        ghosted = np.empty((self.size, *owned.shape[1:]))
        ghosted[: self.owned] = owned
        self._exchange(self._forest.bcastBegin, self._forest.bcastEnd, ghosted, MPI.REPLACE)
        return ghosted

    def collect(self, ghosted: Array) -> Array:
        """Ghosted to owned, adding what other ranks hold for this one."""
        if self.comm.size == 1:
            return ghosted
        ghosted = np.array(ghosted, order="C")
        self._exchange(self._forest.reduceBegin, self._forest.reduceEnd, ghosted, MPI.SUM)
        return ghosted[: self.owned]

    def _exchange(self, begin: Any, end: Any, ghosted: Array, operation: MPI.Op) -> None:
        width = int(np.prod(ghosted.shape[1:]))
        if width == 0:
            return
        # PETSc can add up a contiguous type only if it holds several numbers.
        row = MPI.DOUBLE.Create_contiguous(width).Commit() if width > 1 else MPI.DOUBLE
        owned = ghosted[: self.owned]
        ghosts = ghosted[self.owned :]
        ends = (ghosts, owned) if operation == MPI.SUM else (owned, ghosts)
        begin(row, *ends, operation)
        end(row, *ends, operation)
        if width > 1:
            row.Free()

    @cached_property
    def _forest(self) -> PETSc.SF:
        ghosts = self.numbers[self.owned :]
        ranks = np.searchsorted(self.starts, ghosts, side="right") - 1
        forest = PETSc.SF().create(self.comm)
        forest.setGraph(self.owned, None, np.column_stack([ranks, ghosts - self.starts[ranks]]).astype(PETSc.IntType))
        return forest

    def vector(self, values: Array | None = None) -> PETSc.Vec:
        """A PETSc vector that shares the memory of an owned array."""
        values = np.zeros(self.owned) if values is None else values
        return PETSc.Vec().createWithArray(values, size=(self.owned, self.starts[-1]), comm=self.comm)

    def block(self, columns: Array) -> PETSc.Mat:
        """A dense PETSc matrix that shares the memory of an owned array in Fortran order."""
        size = ((self.owned, self.starts[-1]), (None, columns.shape[1]))
        return PETSc.Mat().createDense(size, array=columns.reshape(-1, order="F"), comm=self.comm)
