"""The data of each time step: the time, the step's length, and what the user's `update` changes."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from fdrom.assembly.forms import Forms
from fdrom.assembly.patch import Values
from fdrom.backend.coefficients import storage, watching
from fdrom.base import InputError, anywhere, total
from fdrom.base.trajectory_store import Store, Track
from fdrom.statement.boundary import boundary_data
from fdrom.statement.dependence import expression_signature, terminals
from fdrom.statement.points import check_values
from fdrom.statement.problem import Statement
from fdrom.statement.reset_coefficients import Leftovers, Standing
from fdrom.statement.saved import Saved
from fdrom.statement.spaces import Terminal
from fdrom.statement.time import TimeSteps
from fdrom.statement.updates import identity, named_by
from fdrom.statement.validate import IN_TIME


class StepData:
    """Records them once, as later sweeps need them in any order. Step 0 has the data before the first update.

    They serve every stage of a continuation, unless `update` uses one of its constants. `poll` may raise to end it.
    """

    def __init__(
        self, problem: Statement, time: TimeSteps, forms: Forms, store: Store, poll: Callable[[], None]
    ) -> None:
        self.problem = problem
        self.time = time
        self.forms = forms
        self.store = store
        self._track = Track(store)
        self._unknown = [*problem.states, *time.earlier, *forms.controls, *problem.varied]
        self._stage_uses: set[str] = set()
        read_once = [*problem.bound_reads, *problem.function_reads, *problem.stages.values]
        self._data = self._known([*time.clocks, *problem.reads, *read_once, problem.mesh.coordinates])
        assigned = self._known([*self._data, *named_by(time.update)])
        with ExitStack() as on_failure:
            on_failure.callback(Standing(assigned).restore)
            self.leftovers = Leftovers(identity(time.update), assigned, time.times)
            self._changes = self._record(poll)
            self._numbers = {self._data[i]: i for i in np.flatnonzero(self._changes[-1])}
            self.changing: list[Terminal] = list(self._numbers)
            self._check_changing()
            on_failure.pop_all()
        self.leftovers.reach_the_end(self.changing)
        self.serves_every_stage = not anywhere(forms.comm, self._stage_uses)

    def _known(self, candidates: list[Terminal]) -> list[Terminal]:
        """Without the states, their previous values, the controls and the scenarios' coefficients."""
        barred = storage(*self._unknown)
        return [terminal for terminal in dict.fromkeys(candidates) if not storage(terminal) & barred]

    def __getitem__(self, n: int) -> Values:
        return {terminal: self._track[i, self._changes[n, i]] for terminal, i in self._numbers.items()}

    def install(self, n: int) -> None:
        self.forms.install(self[n])

    def _record(self, poll: Callable[[], None]) -> np.ndarray:
        """For each step and each datum, the step at which it last changed."""
        time = self.time
        forms = self.forms
        unknown = Saved(self._unknown)
        changes = np.zeros((time.count + 1, len(self._data)), int)
        conditions = self._conditions()
        self._set_clocks(0)
        latest = [forms.read(terminal) for terminal in self._data]
        first = latest.copy()
        try:
            for terminal in self._unknown:  # so that data which are computed from them show it
                for part in terminal.subfunctions:
                    part.dat.data_wo[...] = np.nan
            hidden = Saved(self._unknown)
            for n in range(1, time.count + 1):
                poll()
                self._set_clocks(n)
                if time.update is not None:
                    with watching(self.problem.stages.values, self._stage_uses):
                        time.update(n, float(time.times[n]))
                now = [forms.read(terminal) for terminal in self._data]
                differs = [not np.array_equal(a, b, equal_nan=True) for a, b in zip(now, latest, strict=True)]
                changes[n] = np.where(total(forms.comm, differs), n, changes[n - 1])
                latest = now
                for i in np.flatnonzero(changes[n] == n):
                    self._check(n, self._data[i], now[i])
                    self._track[i, n] = now[i]
            if anywhere(forms.comm, hidden.differs()):
                raise InputError(
                    "`update` changes a state, a previous value or a control, or a coefficient of the scenarios; fdrom"
                    " sets those itself"
                )
        finally:
            unknown.restore()
        if self._conditions() != conditions:
            raise InputError("`update` gives a DirichletBC a new value; assign to a Constant or Function in its data")
        for i in np.flatnonzero(changes[-1]):
            self._track[i, 0] = first[i]
        return changes

    def _check_changing(self) -> None:
        problem = self.problem
        changing = set(self.changing)
        if changing.intersection(problem.bound_reads):
            raise InputError(f"`update` changes a coefficient in a bound, {IN_TIME}")
        if changing.intersection(problem.function_reads):
            raise InputError("`update` changes a constant in a Functional's function; pass it in through a form")
        if changing.intersection(problem.stages.values):
            raise InputError("`update` changes a constant of `continuation`, which has one value in each stage")

    def _conditions(self) -> list[tuple[str, list[int]]]:
        """How the boundary data are written, and of which coefficients."""
        data = [boundary_data(condition) for equation in self.problem.equations for condition in equation.bcs]
        mesh = self.problem.mesh
        return [(expression_signature(own, mesh), [terminal.count() for terminal in terminals(own)]) for own in data]

    def _set_clocks(self, n: int) -> None:
        time = self.time
        for clock, value in ((time.time, time.times[n]), (time.step, time.lengths[max(n - 1, 0)])):
            if clock is not None:
                clock.dat.data_wo[...] = value

    def _check(self, n: int, terminal: Terminal, values: np.ndarray) -> None:
        when = f"at step {n} (t = {self.time.times[n]:g})"
        if storage(terminal) & storage(self.problem.mesh.coordinates):
            raise InputError(f"{when}, `update` moves the mesh, which is not supported")
        if anywhere(self.forms.comm, not np.isfinite(values).all()):
            try:
                check_values(self.problem.all_forms)
            except InputError as error:
                raise InputError(f"{when}, {error}") from None
            raise InputError(
                f"{when}, `update` gives data that are not finite. It must not read a state, a control or a mesh that"
                " moves, or a coefficient of the scenarios, which are NaN while it runs; write such an"
                " expression into the form instead"
            )
