"""The PyOP2 data behind functions and constants: who shares them, and who uses or writes them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import firedrake as fd
from pyop2 import op2


def storage(*coefficients: fd.Function | fd.Constant) -> set[int]:
    """Identifies their memory, which a function shares with its parts and its views."""
    data = [part.dat for coefficient in coefficients for part in coefficient.subfunctions]
    return {id(own._parent if isinstance(own, op2.DatView) else own) for own in data}


def sharing_memory(fields: list[fd.Function], name: str) -> fd.Function:
    """A new function whose fields have the memory of these."""
    spaces = [field.function_space().collapse() for field in fields]
    if len(fields) == 1:
        return fd.Function(spaces[0], val=fields[0].dat, name=name)
    return fd.Function(fd.MixedFunctionSpace(spaces), val=op2.MixedDat([field.dat for field in fields]), name=name)


def make_writable(coefficient: fd.Function | fd.Constant) -> None:
    """A `RelabeledMesh` has its coordinates as a read-only view, whose halo PETSc would refuse to update."""
    if isinstance(coefficient, fd.Function):
        for part in coefficient.subfunctions:
            part.dat._data.setflags(write=True)


class _WriteCounter:
    count = 0

    def __call__(self) -> None:
        self.count += 1


def write_count(constant: fd.Constant) -> int:
    """The assignments to it since the first call of this. PyOP2 reports each one, but keeps no count for a constant."""
    if not isinstance(constant.dat.increment_dat_version, _WriteCounter):
        constant.dat.increment_dat_version = _WriteCounter()
    return constant.dat.increment_dat_version.count


@cache
def _watched(kind: type) -> type:
    def note_use(self: Any, name: str) -> Any:
        object.__getattribute__(self, "_fdrom_uses").add(name)
        return object.__getattribute__(self, name)

    return type(kind.__name__, (kind,), {"__getattribute__": note_use})


@contextmanager
def watching(constants: Iterable[fd.Function | fd.Constant], uses: set[str]) -> Iterator[None]:
    """`uses` gains an entry if the block uses the values of any of the constants, in Python or in a kernel."""
    kinds: list[tuple[Any, Any]] = [(constant.dat, type(constant.dat)) for constant in constants]
    for data, kind in kinds:
        data._fdrom_uses = uses
        data.__class__ = _watched(kind)
    try:
        yield
    finally:
        for data, kind in kinds:
            data.__class__ = kind
            del data._fdrom_uses
