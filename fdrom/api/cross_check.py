"""fdrom assembles with its own loops. This holds them against plain Firedrake, on the user's own forms."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np

from fdrom.base import Array, MismatchError, anywhere, largest, total
from fdrom.elements import sums
from fdrom.elements.patch import Patch, Values
from fdrom.solvers.system import System
from fdrom.statement.functionals import integrals_of

TOLERANCE = 1e-10  # of the magnitudes that a sum adds up
JITTER, JITTERS = 1e-11, 3  # the relative change of all inputs that stands in for round-off, and the tries


def hold_against_firedrake(system: System, u: Array, x: Array, when: str) -> None:
    """Raise a `MismatchError` unless Firedrake agrees at this state and these controls, which are left installed."""
    with system.ledger.doing("cross-check"):
        system.install(u, x)
        comparison = _Comparison(system, u, x)
        for what, difference in comparison.differences():
            raise MismatchError(
                f"{when}, fdrom and plain Firedrake disagree on {what}: {difference}. Was a form, a coefficient or a"
                " compiler parameter changed after the Problem was built, or during the run? If not, the form holds"
                " something that fdrom does not support"
            )


class _Comparison:
    """The sums are the residual's owned rows, and then the integrals."""

    def __init__(self, system: System, u: Array, x: Array) -> None:
        self.problem, self.comm, self.layout = system.problem, system.comm, system.layout
        self.forms, self.fixed, self.patch = system.forms, system.fixed, system.patch
        self.u, self.inputs = u, system.values(u, x)
        self.ours, self.sizes = self._sums(system.patch, self.inputs)

    def differences(self) -> Iterator[tuple[str, str]]:
        yield from self._boundary_values()
        yield from self._residual()
        yield from self._integrals()

    def _sums(self, patch: Patch, inputs: Values) -> Array:
        rows, integrals = sums.with_magnitudes(patch, inputs)
        return np.vstack([self.layout.collect(rows), total(self.comm, integrals)]).T

    @cached_property
    def _round_off(self) -> Array:
        """Terms may also cancel within a cell, where no sum shows it. Only a disagreement asks for this."""
        random = np.random.default_rng(self.comm.rank)

        def jittered(values: Values) -> Values:
            varied = {key: array for key, array in values.items() if array.dtype == float}
            return values | {key: a * (1 + JITTER * random.uniform(-1, 1, a.shape)) for key, a in varied.items()}

        patches = [Patch(self.forms, jittered(self.patch.fixed)) for _ in range(JITTERS)]
        changes = [self._sums(patch, jittered(self.inputs))[0] - self.ours for patch in patches]
        return np.nan_to_num(np.abs(changes)).max(axis=0)

    def _misses(self, at: Array, theirs: Array) -> Array:
        """The differences that round-off does not explain, and zeros."""
        errors, allowed = np.abs(theirs - self.ours[at]), TOLERANCE * self.sizes[at]
        if anywhere(self.comm, not (errors <= allowed).all()):
            allowed = allowed + self._round_off[at]
        return np.where(errors <= allowed, 0.0, np.nan_to_num(errors, nan=np.inf))

    def _field(self, number: int) -> str:
        return f" of field {number}" * (len(self.layout.fields) > 1)

    def _boundary_values(self) -> Iterator[tuple[str, str]]:
        theirs, ours = fd.Function(self.layout.space), np.full(len(self.u), np.nan)
        self.layout.write(theirs, ours)
        for condition in self.problem.bcs:
            condition.apply(theirs)
        ours[self.fixed] = self.u[self.fixed]
        for number, at in enumerate(self.layout.slices):
            a, b, what = ours[at], self.layout.read(theirs)[at], f"the boundary values{self._field(number)}"
            if anywhere(self.comm, (np.isnan(a) != np.isnan(b)).any()):
                yield what, "they hold on other nodes"
            if (error := largest(self.comm, np.nan_to_num(a - b))) > TOLERANCE * largest(self.comm, self.u[at]):
                yield what, f"they differ by up to {error:.3g}"

    def _residual(self) -> Iterator[tuple[str, str]]:
        problem, free = self.problem, np.delete(np.arange(len(self.u)), self.fixed)
        theirs = self.layout.read(self.forms.assemble_plainly(problem.residual, problem.form_compiler_parameters))
        misses = np.zeros(len(self.u))
        misses[free] = self._misses(free, theirs[free])
        for number, at in enumerate(self.layout.slices):
            if error := largest(self.comm, misses[at]):
                size = largest(self.comm, self.sizes[at])
                yield f"the residual{self._field(number)}", f"by up to {error:.3g}, beside terms of {size:.3g}"

    def _integrals(self) -> Iterator[tuple[str, str]]:
        problem = self.problem
        outputs = [problem.objective, *(constraint.form for constraint in problem.constraints)]
        names = ["the objective", *(f"the constraint {name!r}" for name in problem.constraint_names)]
        compiled = {id(form): len(self.u) + number for number, form in enumerate(problem.outputs.forms)}
        if len(outputs) != len(problem.outputs.functionals):
            yield "the constraints", "their number has changed"
        checked = set()
        for name, output, known in zip(names, outputs, problem.outputs.functionals, strict=True):
            if output is not known:
                yield name, "it has been replaced"
            for number, form in enumerate(forms := integrals_of(output), start=1):
                if (at := compiled[id(form)]) not in checked:
                    checked.add(at)
                    theirs = float(self.forms.assemble_plainly(form))
                    if anywhere(self.comm, self._misses(np.array([at]), np.array([theirs])).any()):
                        what = f"integral {number} of " * (len(forms) > 1) + name
                        yield what, f"{self.ours[at]:.12g} or {theirs:.12g}"
