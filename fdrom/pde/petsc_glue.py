"""Helpers that drive PETSc's solvers: their options, their errors, and Python code inside them."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import Array, FdromError, InputError

_prefixes = itertools.count()


@contextmanager
def blaming_the_parameters() -> Iterator[None]:
    """PETSc's errors, and those of a preconditioner in Python, become one that names the cause."""
    try:
        yield
    except PETSc.Error as error:
        cause = error.__cause__
        if cause is not None and (isinstance(cause, FdromError) or not isinstance(cause, Exception)):
            raise cause from None
        lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
        said = [line for line in lines[1:] if "() at " not in line] or lines[-1:]
        reason = " ".join(said) if cause is None else f"{type(cause).__name__}: {cause}"
        raise InputError(f"the solver that solver_parameters describes cannot be set up or run: {reason}") from error


class Shell:
    """Runs Python inside a PETSc solver. An exception must not cross PETSc, which would leave its vectors locked."""

    def __init__(self, inverse: Callable[[Array], Array]) -> None:
        self.inverse = inverse
        self._failure: BaseException | None = None
        self._preconditioner: Any = None

    def precondition(self, ksp: PETSc.KSP) -> None:
        self._preconditioner = ksp.getPC()
        self._preconditioner.setType("python")
        self._preconditioner.setPythonContext(self)

    def apply(self, _: object, right: PETSc.Vec, output: PETSc.Vec) -> None:
        output.array[:] = self.guarded(lambda: self.inverse(right.array_r.copy()))

    def guarded(self, action: Callable[[], Any]) -> Any:
        """After a failure this gives NaN, which ends the solver."""
        if self._failure is None:
            try:
                return action()
            except BaseException as failure:
                self._failure = failure
        return np.nan

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Around a solve: raises what was held back in it."""
        self._preconditioner.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        yield
        failure = self._failure
        self._failure = None
        if failure is not None:
            raise failure


class OptionsScope:
    """PETSc options under a prefix of their own, so that two problems do not see each other's."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.prefix = f"fdrom{next(_prefixes)}_"
        self._keys = list(parameters)
        for key, value in parameters.items():
            PETSc.Options(self.prefix)[key] = value
            PETSc.Options(self.prefix).getString(key)  # or PETSc may call it unused when the process ends

    def configure(self, solver: PETSc.KSP | PETSc.SNES) -> None:
        solver.setOptionsPrefix(self.prefix)
        with blaming_the_parameters():
            solver.setFromOptions()

    def destroy(self) -> None:
        for key in self._keys:
            del PETSc.Options(self.prefix)[key]
