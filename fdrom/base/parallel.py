"""Reductions over MPI ranks, and failures that all ranks share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fdrom.arrays import Array
from fdrom.base.errors import FdromError, SolveError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm
else:
    Comm = Any  # loading the class would start MPI

T = TypeVar("T")


def world() -> Comm:
    """MPI's world communicator, started only when asked for."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def total(comm: Comm, values: Any) -> Array:
    """The sum of an array over all ranks."""
    local = np.array(values, dtype=float, order="C")
    if comm.size == 1:
        return local
    summed = np.empty_like(local)
    comm.Allreduce(local, summed)
    return summed


def norm(comm: Comm, values: Array) -> Array:
    """The Euclidean norm of a distributed vector, or of each column."""
    return np.sqrt(total(comm, np.einsum("i...,i...->...", values, values)))


def largest(comm: Comm, values: Array) -> float:
    """The largest magnitude in a distributed array."""
    own = float(np.abs(values).max(initial=0.0))
    return own if comm.size == 1 else max(comm.allgather(own))


def anywhere(comm: Comm, condition: Any) -> bool:
    """Whether a condition holds on any rank."""
    return bool(condition) if comm.size == 1 else bool(comm.allreduce(int(bool(condition))))


def joined_ranks(comm: Comm, owned: Array) -> Array:
    """All ranks' rows, on each."""
    return np.concatenate(comm.allgather(owned))


def numbered(comm: Comm, count: int) -> Array:
    """The places of this rank's `count` items among all, which are counted rank after rank."""
    return np.arange(count) + comm.scan(count) - count


def together(comm: Comm, action: Callable[[], T]) -> T:
    """Run a rank-local action. If it raises on one rank, raise on all, so that none is left waiting."""
    if comm.size == 1:
        return action()
    with sharing_failures(comm):
        return action()


@contextmanager
def sharing_failures(comm: Comm) -> Iterator[None]:
    """The same for a block."""
    failure: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    # Only these are sure to survive the trip to another rank.
    is_portable = isinstance(failure, FdromError | KeyboardInterrupt | None)
    failures = comm.allgather(failure if is_portable else FdromError(f"on rank {comm.rank}: {failure!r}"))
    # A caller may go on after a failed solve, but not after any other failure, so all must see the same kind.
    for shared in sorted(filter(None, failures), key=lambda own: isinstance(own, SolveError)):
        raise shared if failure is None or isinstance(failure, SolveError) > isinstance(shared, SolveError) else failure


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run an action on the first rank alone, and give every rank its value or its error."""
    value = together(comm, lambda: action() if comm.rank == 0 else None)
    return comm.bcast(value) if comm.size > 1 else value  # type: ignore[return-value]


def destroy(*objects: Any) -> None:
    """Free PETSc objects now. The garbage collector cannot, as it would take all ranks at once."""
    for item in objects:
        if item is not None:
            item.destroy()
