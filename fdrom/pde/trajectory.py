"""A whole trajectory, as sweeps over the `System` of one step: forward, for tangents, and backward.

A track of states has the owned states of step n under the key n, and those before the first step under 0, −1, ….
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from fdrom.assembly.basis_blocks import FieldGroup, field_groups
from fdrom.assembly.cell_sizes import Squeeze
from fdrom.assembly.compiled import compiled
from fdrom.assembly.controls.signals import Schedule
from fdrom.assembly.initial_conditions import Start
from fdrom.assembly.lifting import Lifting
from fdrom.assembly.patch import Values
from fdrom.assembly.step_data import StepData
from fdrom.backend.coefficients import storage
from fdrom.base import Array, Counters, SolveError, split
from fdrom.base.progress_bar import counted
from fdrom.base.trajectory_store import Store, Track
from fdrom.pde.coupling import Coupling
from fdrom.pde.system import System
from fdrom.statement.dependence import terminals
from fdrom.statement.leftovers import Leftovers
from fdrom.statement.problem import Statement
from fdrom.statement.saved import Saved
from fdrom.statement.time_integrals import Tally

States = Track | Mapping[int, Array]


class March:
    """Reads the problem's coefficients as they are now. Close it to free the PETSc objects.

    `poll` raises, on all ranks at once, to end a sweep early. `data` are those of an earlier stage of the same run.
    """

    def __init__(
        self,
        problem: Statement,
        megabytes: float,
        poll: Callable[[], None] = lambda: None,
        data: StepData | None = None,
    ) -> None:
        assert problem.time is not None
        self.problem, self.comm, self.time = problem, problem.comm, problem.time
        self.forms, self.tally = compiled(problem), Tally(problem, self.time)
        self.counters, self.count, self.depth = Counters(), self.time.count, self.forms.depth
        self.poll = poll
        self._earlier = Saved(self.time.earlier)
        with self.counters.doing("set-up"):
            if data is None or not data.serves_every_stage:
                data = StepData(problem, self.time, self.forms, Store(megabytes), poll)
            self.data, self.store = data, data.store
            self.forms.changing = self.data.changing
            self.step = step = System(problem, self.counters)
            self.outputs = step.outputs
            step.poll = lambda: self.poll()
            self.patch, self.guess, self.constraint_bounds = step.patch, step.guess, step.constraint_bounds
            self.controls = Schedule(step.controls, problem.controls, self.time.times)
            self.data.install(0)
            self.start, self._leftovers = self._start()
            read = [*self.forms.lags, *step.controls.terminals]
            pairs = [(e, variable) for e in self.forms.equations for variable in read]
            self._couplings = [Coupling(self.patch, e, v) for e, v in pairs if self.forms.depends(e, [v])]
        self.variables = [*self.forms.states, *read]
        self.lags = {function: (equation.number, lag) for function, (equation, lag) in self.forms.lags.items()}
        self.lengths, self.is_fixed = step.layout.lengths, step.layout.is_fixed
        liftings = [*(stage.lifting for stage in step.stages), *self.start.liftings.values()]
        self.is_lifting_affine = all(lifting.is_affine for lifting in liftings)

    def _start(self) -> tuple[Start, Leftovers]:
        """Where `initial` reads a state, it does not get the last step of the run before."""
        reads = {part for start in self.time.initial.values() for read in terminals(start) for part in storage(read)}
        states = [state for state in self.problem.states if storage(state) & reads]
        present = Saved(states)
        try:
            leftovers = Leftovers(self.time.token, states, self.time.times)
            return Start(self.step.controls, self.time, self.step.guess), leftovers
        finally:
            present.restore()

    def _leave(self) -> None:
        self._earlier.restore()
        self._leftovers.leave()
        self.data.leftovers.leave()

    def __enter__(self) -> "March":
        return self

    def __exit__(self, *_: object) -> None:
        self._leave()
        self.step.__exit__()

    def tidy(self) -> None:
        self.step.tidy()

    def check_mesh(self, x: Array) -> None:
        self.step.check_mesh(self.controls.at(0, x))

    def squeeze(self, x: Array) -> Squeeze | None:
        return self.step.squeeze(self.controls.at(0, x))

    def field_groups(self) -> list[FieldGroup]:
        return field_groups(self.forms)

    def install(self, u: Array, x: Array) -> None:
        """Write the last step into the user's functions. The previous values are the user's own again."""
        self.step.install(u, self.controls.at(-1, x), self.data[self.count])
        self.controls.install(x)
        self._leave()

    def lagged(self, states: States, n: int) -> Values:
        """The previous values in step `n`. The states may have columns."""
        return {
            f: e.layout.expand(split(states[n - lag], self.lengths)[e.number])
            for f, (e, lag) in self.forms.lags.items()
        }

    def given(self, states: States, n: int) -> Values:
        return self.lagged(states, n) | self.data[n]

    def values(self, x: Array, states: States, n: int) -> Values:
        return self.step.values(states[n], self.controls.at(n, x)) | self.given(states, n)

    def directions(self, steps: Array, changes: States, n: int) -> Values:
        """The change in `values`, for columns of steps and their changes of state."""
        return self.step.directions(changes[n], self.controls.at(n, steps)) | self.lagged(changes, n)

    def _install_data(self, n: int) -> None:
        """For the initial and boundary values, which Firedrake evaluates from the user's coefficients."""
        changing = [stage for stage in self.step.stages if stage.boundary_changes]
        if n == 0 or changing:
            self.data.install(n)
        for stage in changing:
            stage.lifting.forget()

    def _liftings(self, n: int) -> dict[int, Lifting]:
        """The active ones of a step, by their equation's number, with that step's data installed."""
        self._install_data(n)
        stages = self.step.stages
        return self.start.liftings if n == 0 else {i: s.lifting for i, s in enumerate(stages) if s.lifting.is_active}

    def lifted(self, x: Array, steps: Array, n: int) -> Array:
        """The change in the boundary values of step `n`, or in the initial states, for columns of steps."""
        lifted = np.zeros((len(self.guess), steps.shape[1]))
        for number, lifting in self._liftings(n).items():
            rows = split(lifted, self.lengths)[number]
            rows[:] = lifting.apply(self.controls.at(n, x), steps)
        return lifted

    def forward(
        self, x: Array, guide: Callable[[int], Array] | None, tolerance: float, pseudo_steps: int, states: Track
    ) -> Iterator[tuple[int, Values]]:
        """Fills `states`, and yields each step's values. A step's first guess changes as much as the `guide` does."""
        self._install_data(0)
        for lag, start in enumerate(self.start.states(self.controls.at(0, x))):
            states[-lag] = start
        with counted(self.comm, range(1, self.count + 1), "stepping") as numbers:
            for n in numbers:
                change = guide(n) - guide(n - 1) if guide else self._trend(states, n)
                self._install_data(n)
                states[n] = self._solved(x, states, n, change, tolerance, pseudo_steps)
                yield n, self.values(x, states, n)

    def _trend(self, states: States, n: int) -> Array | float:
        """The last step's change, at the same rate. The first step's may be a jump from inconsistent data."""
        lengths = self.time.lengths
        return (states[n - 1] - states[n - 2]) * (lengths[n - 1] / lengths[n - 2]) if n > 2 else 0.0

    def _solved(
        self, x: Array, states: Track, n: int, change: Array | float, tolerance: float, pseudo_steps: int
    ) -> Array:
        own, given, last = self.controls.at(n, x), self.given(states, n), states[n - 1]
        if np.ndim(change):
            with suppress(SolveError):
                return self.step.solve(own, last + change, tolerance, 0, given)[0]
        try:
            return self.step.solve(own, last, tolerance, pseudo_steps, given)[0]
        except SolveError as error:
            raise SolveError(f"at step {n} (t = {self.time.times[n]:g}), {error}") from error

    def tangents(self, x: Array, states: Track, steps: Array, tolerance: float) -> Iterator[tuple[int, Array]]:
        """The change of the states for each column of steps, from the earliest on."""
        step, first = self.step, self.lifted(x, self.controls.at(0, steps), 0)
        recent = dict.fromkeys(range(1 - self.depth, 1), first)
        yield from recent.items()
        with counted(self.comm, range(1, self.count + 1), "tangents") as numbers:
            for n in numbers:
                self.poll()
                values, own = self.values(x, states, n), self.controls.at(n, steps)
                known = step.controls.directions(own) | self.lagged(recent, n)
                forcing = {e.state: np.zeros((e.layout.size, steps.shape[1])) for e in self.forms.equations}
                for coupling in self._couplings:
                    forcing[coupling.equation.state] -= coupling.matrix(values) @ known[coupling.variable]
                lifted: Array | float = 0.0
                if step.has_lifting:
                    lifted = self.lifted(x, own, n)
                    for number, change in self.patch.residual_derivative(values, step.layout.ghosted(lifted)).items():
                        forcing[self.forms.states[number]] -= change
                guess = recent[n - 1] + self._trend(recent, n)
                recent[n] = lifted + step.tangents(values, step.layout.collect(forcing), tolerance, guess)
                recent.pop(n - self.depth - 1, None)
                yield n, recent[n]

    def backward(
        self, x: Array, states: Track, slopes: Callable[[int, Values], Values], tolerance: float, gradients: Array
    ) -> Iterator[tuple[int, Values, Array]]:
        """Adds to `gradients` those of Σₙ fₙ by the controls. `slopes` gives fₙ's by `variables`, in as many columns.

        Yields each step's values and adjoints. These have, in their Dirichlet rows, the gradient by the boundary
        values; and at step 0 they are the gradient by the initial states.
        """
        step, layout, shape = self.step, self.forms.layout, (len(self.guess), gradients.shape[1])
        carried, later = dict[int, Array](), list[Array]()
        with counted(self.comm, range(self.count, 0, -1), "adjoint") as numbers:
            for n in numbers:
                self.poll()
                values = self.values(x, states, n)
                by = slopes(n, values)
                right = layout.collect(by) + carried.pop(n, 0.0)
                adjoints = step.backward(values, right, tolerance, 2 * later[0] - later[-1] if later else None)
                later, tests = [adjoints, *later[:1]], layout.ghosted(adjoints)
                for coupling in self._couplings:
                    by[coupling.variable] -= coupling.matrix(values).T @ tests[coupling.equation.state]
                for function, (equation, lag) in self.forms.lags.items():
                    rows = split(carried.setdefault(max(n - lag, 0), np.zeros(shape)), layout.lengths)[equation.number]
                    rows += equation.layout.collect(by[function])
                self.controls.add(n, step.controls.pull_back(by), gradients)
                if step.has_lifting:
                    adjoints = self._with_reactions(values, adjoints, right)
                    self._pull_back(x, n, adjoints, gradients)
                yield n, values, adjoints
        self._pull_back(x, 0, carried[0], gradients)
        yield 0, {}, carried[0]

    def _with_reactions(self, values: Values, adjoints: Array, right: Array) -> Array:
        step, none = self.step, np.zeros(self.forms.integral_count)
        left = np.column_stack([step.state_gradient(step.with_adjoint(values, own), none) for own in adjoints.T])
        return np.where(step.layout.is_fixed[:, None], right + left, adjoints)

    def _pull_back(self, x: Array, n: int, adjoints: Array, gradients: Array) -> None:
        own = self.controls.at(n, x)
        for number, lifting in self._liftings(n).items():
            rows = split(adjoints, self.lengths)[number]
            self.controls.add(n, np.column_stack([lifting.pull_back(own, column) for column in rows.T]), gradients)

    def lifting_curvature(self, x: Array, adjoint: Callable[[int], Array], steps: Array) -> Array:
        """What the curvature of the initial and boundary values adds to the Hessian times each column of steps."""
        products = np.zeros(steps.shape)
        for n in range(0 if self.is_lifting_affine else self.count + 1):
            own, along = self.controls.at(n, x), self.controls.at(n, steps)
            used = np.flatnonzero(along.any(axis=0))
            for number, lifting in self._liftings(n).items():
                if not lifting.is_affine and len(used):
                    bent, rows = np.zeros(along.shape), split(adjoint(n), self.lengths)[number]
                    bent[:, used] = lifting.curvature(own, rows, along[:, used])
                    self.controls.add(n, bent, products)
        return products
