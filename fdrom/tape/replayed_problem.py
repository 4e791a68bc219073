"""The `Problem` for a tape that pyadjoint replays. Its states only mirror the controls, and its integrals are zero."""

from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from pyadjoint.optimization.constraints import EqualityConstraint

from fdrom.api.problem import Problem
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.base.text import distinct
from fdrom.statement.constraints import Constraint
from fdrom.statement.functionals import integrals_of
from fdrom.statement.names import given_name
from fdrom.statement.spaces import is_elsewhere, mesh_of, name_of
from fdrom.statement.time import kinds
from fdrom.tape.blocks import refusal
from fdrom.tape.given import Given
from fdrom.tape.mirrors import main_mesh, mirrors
from fdrom.tape.recording import Recording
from fdrom.tape.replay import TapeReplay
from fdrom.tape.replayed_numbers import Number, ProgrammedConstraint, TapedIntegral, TapedObjective
from fdrom.tape.taped_controls import TapedControls
from fdrom.tape.taped_values import TapedValues, as_saved
from fdrom.tape.tolerances import LOOPS


class ReplayedProblem(Problem):
    """`tape` and `taped` are None for a functional whose tape is not known. `units` are those of the states.

    If it `is_as_taped`, the tape holds all of its first point's values, and a gradient there needs no replay.
    """

    replay: TapeReplay

    def __init__(self, given: Given, tape: Recording | None, taped: TapedValues | None) -> None:
        self._given = given
        self._tape = tape
        self.is_as_taped = (
            tape is not None and taped is not None and not (taped.stale or backend.has_checkpoint_schedule(tape.tape))
        )
        controls = TapedControls(given.bounds, taped.of if taped else as_saved)
        for variable in (v for v in given.bounds if isinstance(v.output, fd.MeshGeometry)):  # the replay moves it
            controls.coefficients[variable] = variable.output.coordinates.copy(deepcopy=True)
        coefficients = list(controls.coefficients.values())
        results = [] if tape is None else _results(tape)
        mesh = main_mesh([*coefficients, *(variable.output for variable in results)])
        equations, self.units = mirrors(coefficients, mesh, {})
        self._first_state = equations[0].state
        self.objective_number = TapedObjective(given)
        own_tape = pyadjoint.get_working_tape() if tape is None else tape.tape
        self.replay = TapeReplay(own_tape, [], controls.coefficients, results, mesh.comm)
        objective = self._form_for(self.objective_number)
        constraints = [self._restated(constraint) for constraint in given.constraints] + self._programmed()
        super().__init__(equations, objective=objective, controls=controls.stated(0), constraints=constraints)
        fields = [v.output for v in results if isinstance(v.output, fd.Function) and not is_elsewhere(v.output, mesh)]
        self.shown_states = (
            list(zip(distinct(given_name(own) or "state" for own in fields), fields, strict=True)) or self.shown_states
        )
        self.watchers.append(self.replay.leave_results)
        controls.follow(self)

    def _form_for(self, number: Number) -> ufl.Form:
        """It reads a state, and so is known to need a solve."""
        state = self._first_state
        self.replay.numbers.append(number)
        self.replay.forms.append(fd.Constant(0.0) * fd.inner(state, state) * fd.dx)
        return self.replay.forms[-1]

    def _restated(self, constraint: Constraint) -> Constraint:
        return constraint.with_forms([self._form_for_a_limit(form) for form in integrals_of(constraint.form)])

    def _form_for_a_limit(self, form: ufl.Form) -> ufl.Form:
        """The engine itself takes one that reads only the controls and data."""
        tape = self._tape
        if kinds(form) - {"last"}:
            raise refusal("a replay knows no time steps, and so takes no constraint with over_time or at_every_step")
        if tape is None:
            return form
        leaves = tape.templates.of(form).leaves
        own = self.replay.coefficients
        versions = [tape.last(leaf) for leaf in leaves] + [tape.latest.get(id(mesh)) for mesh in form.ufl_domains()]
        is_own = all(v not in tape.varying or own.get(v) is v.output for v in versions if v is not None)
        if is_own and not any(is_elsewhere(leaf, mesh_of(self._first_state)) for leaf in leaves):
            return form
        if backend.has_checkpoint_schedule(tape.tape):
            raise refusal("with a checkpoint schedule, a replay takes constraints on the controls alone")
        return self._form_for(TapedIntegral(form, tape.tape, self._given.controls))

    def _programmed(self) -> list[Constraint]:
        found = []
        for constraint in self._given.programmed:
            with self.replay.running():
                start = self.replay.objects(self.replay.present())
                rows = ProgrammedConstraint.rows(constraint, self.objective_number, start)
            upper = 0 if isinstance(constraint, EqualityConstraint) else None
            for row in rows:
                name = type(constraint).__name__ + f" {row.row}" * (len(rows) > 1)
                found.append(Constraint(self._form_for(row), lower=0, upper=upper, name=name))
        return found


def _results(tape: Recording) -> list[BlockVariable]:
    """The last versions of the functions that were written last, and of the meshes that move."""
    controls = {id(variable.output) for variable in tape.controls}
    last = [v for key, v in tape.latest.items() if v in tape.varying and key not in controls and v in tape.makers]
    last.sort(key=lambda variable: -tape.order[tape.makers[variable]])
    functions = [v for v in last if isinstance(v.output, fd.Function) and not backend.is_view(v.output)]
    return functions[: LOOPS.longest_pass] + [v for v in last if isinstance(v.output, fd.MeshGeometry)]


def refuse_blind_spots(tape: Recording) -> None:
    """A replay would leave these paths out of its values and its gradients alike, so that no difference shows them."""
    for block in sorted(tape.needed, key=tape.order.__getitem__):
        for variable in (variable for variable in tape.unrecorded[block] if variable in tape.varying):
            read: Any = variable.output
            if isinstance(read, fd.MeshGeometry):
                raise refusal("pyadjoint leaves out how an interpolation changes with the mesh; use project")
            if isinstance(read, fd.Constant):
                raise refusal("a Constant is assigned a value that depends on a control; use a Function in the R space")
            raise refusal(
                f"pyadjoint does not see that an expression in boundary data reads {name_of(read)!r}; interpolate that"
                " expression into a Function"
            )
