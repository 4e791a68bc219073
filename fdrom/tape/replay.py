"""The engine's `Replay`, by pyadjoint. Products with the Hessian are pyadjoint's if those agree with a difference."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms.check_arities import ArityMismatch

from fdrom.assembly.dof_layout import Layout
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base import Array, Comm, SolveError, anywhere, largest
from fdrom.statement.replay import ByControl
from fdrom.statement.saved import Saved, copy_values
from fdrom.statement.spaces import Terminal
from fdrom.tape.replayed_numbers import Number
from fdrom.tape.taped_values import as_saved


@dataclass(frozen=True)
class Replaying:
    remembered: int = 3  # points: the best one, a trial, and one for a difference
    difference: float = 1e-4  # of a control's size; long, as the script's solvers may leave an error of 1e-8
    shorter: float = 1e-2  # a second difference, before pyadjoint's Hessian is given up, as an offset inflates a size
    least_size: float = 1e-3  # of a control's first one, for a control that tends to zero
    agreement: float = 1e-2  # of that Hessian with a difference; a wrong one lacks whole terms


REPLAYING = Replaying()


@dataclass(eq=False)
class _Visit:
    controls: ByControl
    values: Array
    results: dict[fd.Function, fd.Function]
    gradients: list[ByControl] | None = None


class TapeReplay:
    """`coefficients` has what the engine calls each control. `results` are the variables to leave in the script's
    functions, and `sizes` has a typical one for each control.
    """

    def __init__(
        self,
        tape: pyadjoint.Tape,
        numbers: list[Number],
        coefficients: dict[BlockVariable, Terminal],
        results: list[BlockVariable],
        comm: Comm,
    ) -> None:
        self.tape = tape
        self.numbers = numbers
        self.coefficients = coefficients
        self.results = results
        self.comm = comm
        self.forms: list[ufl.Form] = []
        self.evaluations = 0
        self.sizes = dict.fromkeys(coefficients.values(), 1.0)
        self._layouts = {
            c: Layout(c.function_space(), comm) for c in coefficients.values() if isinstance(c, fd.Function)
        }
        meshes = [variable for variable in coefficients if isinstance(variable.output, fd.MeshGeometry)]
        self._disturbed = [_function_of(variable) for variable in (*results, *meshes)]
        self._visits: deque[_Visit] = deque(maxlen=REPLAYING.remembered)
        self._on_the_tape: _Visit | None = None
        self._last_adjoint: Number | None = None
        self._has_differenced = False
        self._has_hessian: dict[int, bool] = {0: False} if backend.has_checkpoint_schedule(tape) else {}

    def present(self) -> ByControl:
        layouts = self._layouts
        return {c: layouts[c].read_ghosted(c) if c in layouts else np.array(c.values()) for c in self.sizes}

    def objects(self, controls: ByControl, is_direction: bool = False) -> list[Any]:
        """As pyadjoint takes them."""
        found = []
        for variable, coefficient in self.coefficients.items():
            values = controls[coefficient]
            if isinstance(coefficient, fd.Constant):
                is_number = isinstance(variable.output, float)
                found.append(
                    pyadjoint.AdjFloat(values[0]) if is_number else fd.Constant(values.reshape(coefficient.ufl_shape))
                )
                continue
            is_mesh = isinstance(variable.output, fd.MeshGeometry) and not is_direction
            function = variable.output.coordinates if is_mesh else fd.Function(coefficient.function_space())
            self._layouts[coefficient].write(function, values)
            found.append(variable.output if is_mesh else function)
        return found

    def _shares(self, derivatives: list[Any]) -> ByControl:
        shares = {}
        for coefficient, own in zip(self.coefficients.values(), derivatives, strict=True):
            if (layout := self._layouts.get(coefficient)) is not None:
                entries = layout.read(own if hasattr(own, "dat") else fd.assemble(own))
                shares[coefficient] = np.pad(entries, (0, layout.size - layout.owned))
            else:
                numbers = np.ravel(own.dat.data_ro if hasattr(own, "dat") else own).astype(float)
                shares[coefficient] = numbers * (self.comm.rank == 0)
        return shares

    @contextmanager
    def running(self) -> Iterator[None]:
        """pyadjoint leaves a mesh where its last block had it, and a solver object's functions too."""
        saved = Saved(self._disturbed)
        try:
            with pyadjoint.set_working_tape(self.tape), pyadjoint.stop_annotating():
                yield
        except (fd.ConvergenceError, PETSc.Error, ArithmeticError) as error:
            self._on_the_tape = None
            raise SolveError(f"pyadjoint's replay fails: {' '.join(str(error).split())}") from error
        finally:
            saved.restore()

    def _known(self, controls: ByControl) -> _Visit | None:
        for visit in reversed(self._visits):
            if not anywhere(self.comm, any(not np.array_equal(visit.controls[c], controls[c]) for c in self.sizes)):
                return visit
        return None

    def _replay(self, controls: ByControl) -> _Visit:
        visit = self._known(controls)
        self.evaluations += 1
        self._last_adjoint = None
        with self.running():
            objects = self.objects(controls)
            values = np.array([number.value(objects) for number in self.numbers])
            results = self._results()
        if visit is None:
            visit = _Visit({c: controls[c].copy() for c in self.sizes}, values, results)
            self._visits.append(visit)
        self._on_the_tape = visit
        return visit

    def start_from_the_tape(self, controls: ByControl, objective: float) -> None:
        """Takes the tape's own values for a replay at these controls, until it is told to `forget` them."""
        self._on_the_tape = _Visit(controls, np.array([objective]), self._results())
        self._visits.append(self._on_the_tape)

    def forget(self) -> None:
        self._visits.clear()
        self._on_the_tape = None

    def _results(self) -> dict[fd.Function, fd.Function]:
        kept = (variable for variable in self.results if variable.checkpoint is not None)
        return {_function_of(variable): as_saved(variable).copy(deepcopy=True) for variable in kept}

    def _enter(self, controls: ByControl) -> _Visit:
        """The tape has this point's values afterwards."""
        visit = self._known(controls)
        return visit if visit is not None and visit is self._on_the_tape else self._replay(controls)

    def values(self, controls: ByControl) -> Array:
        return (self._known(controls) or self._replay(controls)).values

    def gradients(self, controls: ByControl) -> list[ByControl]:
        if (visit := self._known(controls)) is None or visit.gradients is None:
            visit = self._enter(controls)
            visit.gradients = [self._derivative(number, controls) for number in reversed(self.numbers)][::-1]
        self._visits.remove(visit)
        self._visits.append(visit)
        return visit.gradients

    def _derivative(self, number: Number, controls: ByControl) -> ByControl:
        with self.running():
            shares = self._shares(number.derivative(self.objects(controls)))
        self._last_adjoint = number
        return shares

    def hessian_times(self, controls: ByControl, weights: Array, direction: ByControl) -> ByControl:
        """The first is a difference, which needs no new forms. A number's next one decides on those that follow."""
        exact = {}
        for place in np.flatnonzero(weights).tolist() if self._has_differenced else ():
            if self._has_hessian.get(place, True) and (product := self._exact(place, controls, direction)):
                exact[place] = product
        self._has_differenced = True
        for place in exact.keys() - self._has_hessian.keys():
            unit = np.eye(len(weights))[place]
            differences = (self._difference(controls, unit, direction, share) for share in (1, REPLAYING.shorter))
            self._has_hessian[place] = any(self._agree(exact[place], difference) for difference in differences)
        places = [place for place in exact if self._has_hessian[place]]
        rest = np.where(np.isin(np.arange(len(weights)), places), 0.0, weights)
        differenced = [self._difference(controls, rest, direction, 1.0)] if rest.any() else []
        factors = np.r_[weights[places], np.ones(len(differenced))]
        return self._weighted(factors, [*(exact[place] for place in places), *differenced], direction)

    def _agree(self, one: ByControl, other: ByControl) -> bool:
        a, b = (np.concatenate([size * own[c] for c, size in self.sizes.items()]) for own in (one, other))
        return bool(largest(self.comm, a - b) <= REPLAYING.agreement * largest(self.comm, b))

    def _exact(self, place: int, controls: ByControl, direction: ByControl) -> ByControl | None:
        number = self.numbers[place]
        self._enter(controls)
        if number is not self._last_adjoint:
            self._derivative(number, controls)
        try:
            with self.running():
                return self._shares(number.hessian(self.objects(direction, is_direction=True)))
        except (Exception, ArityMismatch):  # pyadjoint lacks it for many kinds of block, and fails in as many ways
            self._has_hessian[place] = False
            return None

    def _weighted(self, weights: Array, rows: list[ByControl], like: ByControl) -> ByControl:
        return {c: sum((w * row[c] for w, row in zip(weights, rows, strict=True)), 0 * like[c]) for c in self.sizes}

    def _difference(self, controls: ByControl, weights: Array, direction: ByControl, share: float) -> ByControl:
        sizes = {c: largest(self.comm, controls[c]) for c in self.sizes}
        sizes = {
            c: max(sizes[c], REPLAYING.least_size * first) if sizes[c] else first for c, first in self.sizes.items()
        }
        length = (
            share * REPLAYING.difference / max(largest(self.comm, direction[c]) / size for c, size in sizes.items())
        )

        def gradient(step: float) -> ByControl:
            there = {c: controls[c] + step * direction[c] for c in self.sizes}
            found = self._weighted(weights, self.gradients(there), direction)
            if anywhere(self.comm, not all(np.isfinite(own).all() for own in found.values())):
                raise SolveError("pyadjoint's gradient is not finite")
            return found

        here = gradient(0.0)
        try:
            there = gradient(length)
        except SolveError:  # as past a bound
            length = -length
            there = gradient(length)
        return {c: (there[c] - here[c]) / length for c in self.sizes}

    def leave_results(self, _: float) -> None:
        """Those of the installed controls go into the script's own functions."""
        if (visit := self._known(self.present())) is not None:
            for function, values in visit.results.items():
                copy_values(values, function)


def _function_of(variable: BlockVariable) -> fd.Function:
    return variable.output.coordinates if isinstance(variable.output, fd.MeshGeometry) else variable.output
