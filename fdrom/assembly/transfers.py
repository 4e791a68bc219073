"""Terms that read a function of another mesh. An entity's *stencil* is the nodes of that function which it needs.

A kernel reads the stencil, and weighs it into the interpolant's entries. So a transfer has derivatives and a sample
like any other term, and running it involves no communication.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import DofNotDefinedError
from firedrake.petsc import PETSc
from scipy import sparse

from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.entities import Entities
from fdrom.assembly.kernels import Feed, Kernel, compile_kernels
from fdrom.assembly.terms import Term
from fdrom.backend.kernels import Source
from fdrom.base import Array, InputError
from fdrom.statement.spaces import name_of
from fdrom.statement.transfers import Transfer


class TransferMatrix(NamedTuple):
    """`weights` has a row for each ghosted entry of the interpolant, and a column for each entry of the source `nodes`.

    Those have a row for each node, with the places of its entries in the function's ghosted array.
    """

    transfer: Transfer
    source: Layout
    target: Layout
    weights: sparse.csr_array
    nodes: Array


def transfer_matrix(transfer: Transfer, source: Layout, target: Layout) -> TransferMatrix:
    """It makes the `source` reach the nodes that other ranks own."""
    field = source.fields[transfer.field].collapse()
    try:
        whole = fd.assemble(fd.interpolate(fd.TrialFunction(field), target.space, allow_missing_dofs=transfer.may_miss))
    except DofNotDefinedError as error:
        raise InputError(
            f"the mesh of {name_of(transfer.function)!r} does not cover the one that it is interpolated onto; pass"
            " allow_missing_dofs=True if it is to be zero there"
        ) from error
    order = np.argsort(target.numbers[: target.local])
    rows = PETSc.IS().createGeneral(target.numbers[order], comm=PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(field.dim(), comm=PETSc.COMM_SELF)
    starts, entries, numbers = whole.petscmat.createSubMatrices([rows], [columns])[0].getValuesCSR()
    size = field.block_size
    nodes, own = np.unique(entries // size, return_inverse=True)
    weights = sparse.csr_array((numbers, own * size + entries % size, starts), (len(order), len(nodes) * size))
    weights.eliminate_zeros()
    places = source.reach(transfer.field, nodes[:, None] * size + np.arange(size))
    return TransferMatrix(transfer, source, target, weights[np.argsort(order)], places)


def with_stencils(term: Term, matrices: dict[fd.Function, TransferMatrix]) -> Term:
    """`matrices` are by their stand-ins. Those from one field of one space share a stencil, as they share a table."""
    read = {stand_in: matrix for stand_in, matrix in matrices.items() if stand_in in term.reads}
    if not read:
        return term
    entities = term.entities
    given = dict(entities.given)
    for key in dict.fromkeys((own.source, own.transfer.field) for own in read.values()):
        alike = {n: own for n, own in enumerate(read.values()) if (own.source, own.transfer.field) == key}
        given[key], weights = _stencils(entities, alike.values())
        given |= {("weights", number): own for number, own in zip(alike, weights, strict=True)}
    stenciled = replace(entities, given=given, _dofs={})
    return TransferTerm(term.form, stenciled, term.index, term.equation, matrices=read)


def _stencils(entities: Entities, matrices: Iterable[TransferMatrix]) -> tuple[Array, list[Array]]:
    """The table of the entities' stencils, and for each matrix the weights as (entity, its entry, stencil's entry)."""
    parts = []
    for matrix in matrices:
        size = matrix.nodes.shape[1]
        table = entities.dofs(matrix.target)
        picked = matrix.weights[table.ravel()].tocoo()
        entity, row = np.divmod(picked.row, table.shape[1])
        node, component = np.divmod(picked.col, size)
        parts.append((entity, row, matrix.nodes[node, 0], component, picked.data, table.shape[1]))
        length = matrix.source.size
    # A node is known by the place of its first entry, which the others follow.
    pairs = np.unique(np.concatenate([entity * np.int64(length) + node for entity, _, node, *_ in parts]))
    owners, nodes = np.divmod(pairs, length)
    first = np.searchsorted(owners, np.arange(len(entities)))
    width = np.bincount(owners).max(initial=1)
    stencils = np.zeros((len(entities), width), int)
    stencils[owners] = nodes[first[owners], None]  # short rows repeat a node, which then has no weight
    stencils[owners, np.arange(len(pairs)) - first[owners]] = nodes
    weights = []
    for entity, row, node, component, numbers, count in parts:
        column = np.searchsorted(pairs, entity * np.int64(length) + node) - first[entity]
        weights.append(np.zeros((len(entities), count, width * size)))
        weights[-1][entity, row, column * size + component] = numbers
    entries = (stencils[:, :, None] + np.arange(size)).reshape(len(entities), width * size)
    return entries.astype(PETSc.IntType), weights


@dataclass(eq=False, kw_only=True)
class TransferTerm(Term):
    """`matrices` has those of the stand-ins in its form. Its entities have their stencils, in this order."""

    matrices: dict[fd.Function, TransferMatrix]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reads |= {matrix.transfer.function for matrix in self.matrices.values()}

    def compile(self, form: ufl.Form) -> list[Kernel]:
        return [_Transferred(kernel, self) for kernel in super().compile(form)]

    def compile_derivative(self, form: ufl.Form, by: fd.Function) -> list[Kernel]:
        stand_ins = [stand_in for stand_in, matrix in self.matrices.items() if matrix.transfer.function is by]
        return [
            _Transferred(kernel, self, variable if stand_ins else None)
            for variable in stand_ins or [by]
            for kernel in compile_kernels(fd.derivative(form, variable), self.entities.mesh)
        ]


class _Transferred(Kernel):
    """Its last inputs are the weights of the term's stencils. If it is a derivative `by` a stand-in, it gives that by
    the stencil's entries.
    """

    def __init__(self, kernel: Kernel, term: TransferTerm, by: fd.Function | None = None) -> None:
        numbers = {stand_in: number for number, stand_in in enumerate(term.matrices)}
        self.inner = kernel
        self.slots = {slot: numbers[s.terminal] for slot, s in enumerate(kernel.sources) if s.terminal in numbers}
        self.by = numbers.get(by)
        sources = kernel.sources + [Source("weights", None, number) for number in numbers.values()]
        for slot in self.slots:
            transfer = term.matrices[kernel.sources[slot].terminal].transfer
            sources[slot] = Source("function", transfer.function, transfer.field)
        fields = kernel.fields
        shape = kernel.shape
        if by is not None:
            fields = (*fields[:-1], term.matrices[by].transfer.field)
            shape = (*shape[:-1], term.entities.given["weights", self.by].shape[2])
        super().__init__(kernel, sources, fields, shape)

    def _run(self, run: Callable[[list[Feed]], Array], feeds: Sequence[Feed], chunk: slice) -> Array:
        """`run` gets the inputs of the chunk alone."""
        count = len(self.inner.sources)
        weights = [feed.values[chunk] for feed in feeds[count:]]
        own = [_of_a_chunk(feed, source, chunk) for feed, source in zip(feeds, self.inner.sources, strict=False)]
        for slot, number in self.slots.items():
            feed = own[slot]
            assert feed.table is not None
            values = (weights[number] @ feed.values.take(feed.table, axis=-1)[..., None])[..., 0]
            table = np.arange(np.prod(values.shape[-2:]), dtype=PETSc.IntType).reshape(values.shape[-2:])
            own[slot] = Feed(values.reshape(*values.shape[:-2], table.size), table, feed.has_steps)
        tensors = run(own)
        if self.by is None:
            return tensors
        return (
            tensors @ weights[self.by] if len(self.shape) > 1 else (tensors[..., None, :] @ weights[self.by])[..., 0, :]
        )

    def __call__(self, feeds: Sequence[Feed], start: int, stop: int) -> Array:
        return self._run(lambda own: self.inner(own, 0, stop - start), feeds, slice(start, stop))

    def at_steps(self, feeds: Sequence[Feed], count: int, entities: int) -> Array:
        return self._run(lambda own: self.inner.at_steps(own, count, entities), feeds, slice(0, entities))


def _of_a_chunk(feed: Feed, source: Source, chunk: slice) -> Feed:
    if feed.table is not None:
        return Feed(feed.values, feed.table[chunk], feed.has_steps)
    return feed if source.kind == "constant" else Feed(feed.values[chunk])
