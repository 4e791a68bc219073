"""The cross-check of fdrom's own assembly against plain Firedrake, on the user's forms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import firedrake as fd
import numpy as np

from fdrom.assembly import assemble
from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.patch import Patch, Values
from fdrom.base import Array, MismatchError, anywhere, largest, total
from fdrom.models.full.point import FullPoint
from fdrom.pde.instant import Instant
from fdrom.statement.equations import Equation
from fdrom.statement.functionals import integrals_of


@dataclass(frozen=True)
class CrossCheckRules:
    tolerance: float = 1e-10  # the relative round-off of a sum's terms, and of the inputs within a cell
    jitters: int = 3  # random changes of those inputs, as one may happen to cancel


AGREEMENT = CrossCheckRules()


def hold_against_firedrake(point: FullPoint, when: str) -> None:
    """Raise a `MismatchError` unless Firedrake agrees at this point. It changes the user's functions."""
    with point.system.members.agreeing():
        for instant in point.solve.first_and_last():
            _hold(instant, when + instant.label)


def _hold(instant: Instant, when: str) -> None:
    with instant.system.counters.doing("cross-check"):
        instant.install()
        for what, difference in _Comparison(instant).differences():
            raise MismatchError(
                f"{when}, fdrom and plain Firedrake disagree on {what}: {difference}. Was a form, a coefficient or a"
                " compiler parameter changed after the Problem was built, or during the run? If not, the form holds"
                " something that fdrom does not support"
            )


class _Comparison:
    """The sums are the residuals' owned rows, and then the integrals."""

    def __init__(self, instant: Instant) -> None:
        system = instant.system
        self.counted = instant.counted
        self.problem = system.problem
        self.comm = system.comm
        self.forms = system.forms
        self.patch = system.patch
        self.u = instant.u
        self.inputs = instant.values
        self.ours, self.sizes = self._sums(system.patch, self.inputs)

    def differences(self) -> Iterator[tuple[str, str]]:
        # A replay's equations only measure the steps, on the first mesh, which the tape may have moved since.
        for stated in self.problem.equations if self.problem.replay is None else []:
            layout = self.forms.layout_of(stated.state)
            rows = self.forms.rows_of(stated.state)
            of = f" of {stated.label}" * (len(self.problem.equations) > 1)
            differences = chain(self._boundary_values(stated, layout, rows), self._residual(stated, layout, rows))
            yield from ((what + of, difference) for what, difference in differences)
        yield from self._integrals()

    def _sums(self, patch: Patch, inputs: Values) -> Array:
        rows, integrals = assemble.with_magnitudes(patch, inputs)
        return np.vstack(
            [self.forms.layout.collect(dict(zip(patch.states, rows, strict=True))), total(self.comm, integrals)]
        ).T

    @cached_property
    def _round_off(self) -> Array:
        """Terms may also cancel within a cell, where no sum shows it. Only a disagreement asks for this."""
        random = np.random.default_rng(self.comm.rank)

        def jittered(values: Values) -> Values:
            varied = {key: array for key, array in values.items() if array.dtype == float}
            return values | {
                key: a * (1 + AGREEMENT.tolerance * random.uniform(-1, 1, a.shape)) for key, a in varied.items()
            }

        patches = [Patch(self.forms, jittered(self.patch.fixed)) for _ in range(AGREEMENT.jitters)]
        changes = [self._sums(patch, jittered(self.inputs))[0] - self.ours for patch in patches]
        return np.nan_to_num(np.abs(changes)).max(axis=0)

    def _misses(self, at: Array, theirs: Array) -> Array:
        """The differences that round-off does not explain, and zeros."""
        errors = np.abs(theirs - self.ours[at])
        allowed = AGREEMENT.tolerance * self.sizes[at]
        if anywhere(self.comm, not (errors <= allowed).all()):
            allowed = allowed + self._round_off[at]
        return np.where(errors <= allowed, 0.0, np.nan_to_num(errors, nan=np.inf))

    def _boundary_values(self, stated: Equation, layout: Layout, rows: Array) -> Iterator[tuple[str, str]]:
        is_fixed = self.forms.layout.is_fixed[rows]
        applied = fd.Function(layout.space)
        state = layout.read(stated.state)
        layout.write(applied, np.full(len(state), np.nan))
        for condition in stated.bcs:
            condition.apply(applied)
        ours = np.where(is_fixed, state, np.nan)
        theirs = layout.read(applied)
        for field, at in _fields(layout):
            what = f"the boundary values{field}"
            if anywhere(self.comm, (np.isnan(ours[at]) != np.isnan(theirs[at])).any()):
                yield what, "they hold on other nodes"
            error = largest(self.comm, np.nan_to_num(ours[at] - theirs[at]))
            if error > AGREEMENT.tolerance * largest(self.comm, state[at]):
                yield what, f"they differ by up to {error:.3g}"

    def _residual(self, stated: Equation, layout: Layout, rows: Array) -> Iterator[tuple[str, str]]:
        free = ~self.forms.layout.is_fixed[rows]
        theirs = layout.read(self.forms.assemble_plainly(stated.residual, stated.form_compiler_parameters))
        misses = np.zeros(len(rows))
        misses[free] = self._misses(rows[free], theirs[free])
        for field, at in _fields(layout):
            if error := largest(self.comm, misses[at]):
                size = largest(self.comm, self.sizes[rows[at]])
                yield f"the residual{field}", f"by up to {error:.3g}, beside terms of {size:.3g}"

    def _integrals(self) -> Iterator[tuple[str, str]]:
        problem = self.problem
        outputs = [problem.objective, *(constraint.form for constraint in problem.constraints)]
        names = ["the objective", *(f"the constraint {name!r}" for name in problem.constraint_names)]
        if len(outputs) != len(problem.stated_outputs):
            yield "the constraints", "their number has changed"
        unchecked = {len(self.u) + number: problem.summands[number] for number in self.counted}
        for name, output, known in zip(names, outputs, problem.stated_outputs, strict=True):
            if output is not known:
                yield name, "it has been replaced"
            for number, form in enumerate(forms := integrals_of(output), start=1):
                for at in [at for at, summand in unchecked.items() if summand.source is form]:
                    theirs = float(self.forms.assemble_plainly(unchecked.pop(at).form))
                    if anywhere(self.comm, self._misses(np.array([at]), np.array([theirs])).any()):
                        what = f"integral {number} of " * (len(forms) > 1) + name
                        yield what, f"{self.ours[at]:.12g} or {theirs:.12g}"


def _fields(layout: Layout) -> list[tuple[str, slice]]:
    """What a message calls each field, and its entries."""
    return [(f" of field {number}" * (len(layout.fields) > 1), at) for number, at in enumerate(layout.slices)]
