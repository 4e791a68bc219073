"""A problem as a batch of instants, and the three sweeps over it: forward, for tangents, and backward.

A steady problem is one instant. Time steps are instants that read the ones before them, and scenarios do not. A track
of states has the owned states of each instant, and those before the first time step, under the keys of `numbering.py`.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from fdrom.assembly.cell_sizes import Squeeze
from fdrom.assembly.compiled import compiled
from fdrom.assembly.controls.schedule import Schedule
from fdrom.assembly.lifting import Lifting
from fdrom.assembly.patch import Values
from fdrom.assembly.priors.joint import Priors
from fdrom.assembly.scenario_data import ScenarioData
from fdrom.base import WHOLE, Array, ControlLayout, Counters, Options, SolveError, split, total
from fdrom.base.members import ALONE
from fdrom.base.progress_bar import counted
from fdrom.base.trajectory_store import Store, Track
from fdrom.pde.input_derivative import AssembledDerivative, InputDerivative, SweptDerivative
from fdrom.pde.instant import Instant
from fdrom.pde.numbering import Numbering
from fdrom.pde.scenario_solvers import ScenarioSolvers
from fdrom.pde.scenario_states import ScenarioStates
from fdrom.pde.system import System
from fdrom.pde.timeline import Timeline, recorded_data
from fdrom.statement.problem import Statement
from fdrom.statement.time_integrals import TimeIntegrals

States = Track | Mapping[int, Array]
Guide = Callable[[int], Array]  # for each instant, a guess at what a sweep will find there
Instants = Callable[[int], Instant]
# Some functions' derivatives at an instant, a column for each: by the owned states, and by the ghosted `inputs`.
Partials = Callable[[Instant], tuple[Array, Values]]
# For columns of right-hand sides: the combinations to solve for in their place, and the way back from those.
Mixture = Callable[[Array], tuple[Array, Array]]


class Trajectory:
    """Reads the problem's coefficients as they are now. Close it to free the PETSc objects.

    `step` solves one instant. There are `count` of them, and each reads the `depth` before it. `poll` raises, on all
    ranks at once, to end a sweep early. `earlier` is the trajectory of the run's last stage. Unless it
    `has_priors`, the objective lacks their term.

    The sweeps take the `numbers` of this member of an ensemble, so a sum over the instants needs `total`.
    """

    def __init__(
        self,
        problem: Statement,
        options: Options | None = None,
        spread: ControlLayout = WHOLE,
        poll: Callable[[], None] = lambda: None,
        earlier: "Trajectory | None" = None,
        has_priors: bool = True,
    ) -> None:
        self.problem = problem
        self.comm = problem.comm
        self.poll = poll
        self.counters = Counters()
        self.times = np.arange(2.0) if problem.time is None else problem.time.times
        self.count = problem.scenario_count * (len(self.times) - 1)
        self.time_integrals = TimeIntegrals(problem, self.times)
        self.members = problem.members
        with self.counters.doing("set-up"), self.members.agreeing():
            self._set_up(options or Options(), spread, earlier)
            self.priors = Priors(problem, self.controls) if has_priors else Priors()
        step = self.step
        self.forms = step.forms
        self.outputs = step.outputs
        self.patch = step.patch
        self.guess = step.guess
        self.constraint_bounds = step.constraint_bounds
        self.lengths = step.layout.lengths
        self.is_fixed = step.layout.is_fixed
        self.depth = self.forms.depth
        self.numbering = Numbering(problem.scenario_count, len(self.times) - 1, self.depth)
        self.scenario_states = ScenarioStates(problem, self.forms, self.numbering)
        self._solvers = ScenarioSolvers(step, self.store)
        self.own_scenarios = own = self.members.share_of(problem.scenario_count)
        self.numbers: Sequence[int] = range(own.start * self.numbering.steps + 1, own.stop * self.numbering.steps + 1)
        self.keys = [key for key in self.numbering.keys if self.numbering.scenario(key) in own]
        self.scenario_weights = np.ones(1) if problem.scenarios is None else problem.scenarios.weights
        # For each previous value: its equation's number, and how many steps ago it is.
        self.lags = {function: (equation.number, lag) for function, (equation, lag) in self.forms.lags.items()}
        liftings = [stage.lifting for stage in step.stages] + list(self._initial_liftings.values())
        self.is_lifting_affine = all(lifting.is_affine for lifting in liftings)

    def _set_up(self, options: Options, spread: ControlLayout, earlier: "Trajectory | None") -> None:
        problem = self.problem
        time = self.problem.time
        # A sweep holds its instant in memory in any case, so a single one gains nothing from the disk.
        self.store = Store(options.memory_budget if self.count > 1 else np.inf)
        data = None
        if time is not None:
            earlier_data = earlier.timeline.data if earlier and earlier.timeline else None
            data = recorded_data(problem, time, self.store, self.poll, earlier_data)
            self.store = data.store
        forms = compiled(problem)
        forms.counters = self.counters
        self.scenarios = None if problem.scenarios is None else ScenarioData(problem.scenarios, forms, self.store)
        forms.changing = [*(data.changing if data else []), *problem.varied]
        self.step: System = System(problem, self.counters, spread)
        self.step.poll = lambda: self.poll()
        self.controls = Schedule(self.step.controls, problem.controls, self.times, problem.scenario_count)
        self.timeline: Timeline | None = (
            None if time is None or data is None else Timeline(self.step, time, data, self.scenarios)
        )
        self._initial_liftings: dict[int, Lifting] = self.timeline.start.liftings if self.timeline else {}
        self.inputs = [*self.step.forms.lags, *self.step.controls.terminals]
        stored = AssembledDerivative if self.count > 1 else SweptDerivative
        self._by_inputs: InputDerivative = stored(self.step, self.inputs)

    def __enter__(self) -> "Trajectory":
        return self

    def __exit__(self, *_: object) -> None:
        self._leave()
        self._solvers.release()
        self.step.__exit__()

    def _leave(self) -> None:
        if self.timeline:
            self.timeline.leave()
        if self.scenarios:
            self.scenarios.restore()

    @property
    def is_single(self) -> bool:
        """Whether it is one steady solve, whose data are the user's own."""
        return self.timeline is None and self.scenarios is None

    @property
    def are_independent(self) -> bool:
        """Whether no instant reads another, so that each needs a first guess of its own."""
        return self.depth == 0

    def total(self, values: Any) -> Array:
        """The sum over all ranks of all members."""
        return self.members.total(total(self.comm, values))

    @property
    def counts(self) -> Counter[str]:
        """Those of all members."""
        counts: Counter[str] = Counter()
        for own in self.members.merged([self.counters.counts]):
            counts.update(own)
        return counts

    def last_instant(self, x: Array, states: Track) -> Instant:
        """It gives every member the states that this reads."""
        keys = [*self.numbering.read_by(self.count), self.count]
        shared = self.members.from_first([states[key] for key in keys] if self.members.is_first else [])
        for key, state in zip(keys, shared, strict=True) if not self.members.is_first else ():
            states[key] = state
        return self.instant(x, states, self.count)

    def thinned(self, numbers: list[int], inflation: Array | None = None) -> "Trajectory":
        """One whose sweeps take only these steady scenarios, each counted as many times as its `inflation` says.

        Without that, this member sweeps alone.
        """
        thinned = copy(self)
        thinned.numbers = numbers
        thinned.keys = numbers
        if inflation is None:
            thinned.members = ALONE
        else:
            thinned.time_integrals = self.time_integrals.inflated(inflation)
        return thinned

    def evenly_spaced(self, count: int) -> Array:
        """The numbers of so many instants, with the first and the last."""
        return np.array(self.numbers)[np.unique(np.linspace(1, len(self.numbers), count).round().astype(int)) - 1]

    def check_mesh(self, x: Array) -> None:
        self.step.check_mesh(self.controls.at(0, x))

    def squeeze(self, x: Array) -> Squeeze | None:
        return self.step.squeeze(self.controls.at(0, x))

    def install(self, u: Array, x: Array) -> None:
        """Write the last instant into the user's functions, but for previous values and the scenarios' data."""
        self.step.install(u, self.controls.at(self.count, x), self.data(self.count))
        self.controls.leave(x)
        self._leave()

    def data(self, n: int) -> Values:
        """Those that differ between the instants."""
        of_the_step = self.timeline.data[self.numbering.step(n)] if self.timeline else {}
        return of_the_step | (self.scenarios[self.numbering.scenario(n)] if self.scenarios else {})

    def turn_to(self, n: int) -> None:
        """The `step` solves with the matrices of this instant's scenario, if it has its own."""
        self._solvers.turn_to(self.numbering.scenario(n))

    def _enter(self, n: int) -> None:
        """For the initial and boundary values, which Firedrake evaluates from the user's coefficients."""
        liftings = [stage.lifting for stage in self.step.stages if stage.boundary_changes]
        if n <= 0 or liftings:
            self.forms.install(self.data(n))
        if n <= 0 and self.scenarios:
            liftings += self._initial_liftings.values()
        for lifting in liftings:
            lifting.forget()

    def with_boundary_values(self, u: Array, x: Array, n: int) -> Array:
        """Those of instant `n`, whose controls are `x`."""
        self._enter(n)
        return self.step.with_boundary_values(u, x)

    def lagged(self, states: States, n: int) -> Values:
        """The previous values in step `n`. The states may have columns."""
        return {
            function: equation.layout.expand(
                split(states[self.numbering.before(n, lag)], self.lengths)[equation.number]
            )
            for function, (equation, lag) in self.forms.lags.items()
        }

    def given(self, states: States, n: int) -> Values:
        """An instant's previous values and data."""
        return (self.lagged(states, n) if n > 0 else {}) | self.data(n)

    def instant(self, x: Array, states: States, n: int) -> Instant:
        """Number 0 is the initial state of time steps."""
        step = self.numbering.step(n)
        place = [f"step {step}"] if self.timeline else []
        place += [f"scenario {self.numbering.scenario(n)}"] if self.scenarios else []
        given = self.given(states, n)
        is_last = step == self.numbering.steps
        return Instant(self.step, n, states[n], self.controls.at(n, x), given, is_last, " of ".join(place))

    def directions(self, steps: Array, changes: States, n: int) -> Values:
        """The change in an instant's values, for columns of steps and their changes of state."""
        return self.step.directions(changes[n], self.controls.at(n, steps)) | self.lagged(changes, n)

    def _liftings(self, n: int) -> dict[int, Lifting]:
        """The active ones of an instant, by their equation's number, with its data installed."""
        self._enter(n)
        if n <= 0:
            return self._initial_liftings
        return {number: stage.lifting for number, stage in enumerate(self.step.stages) if stage.lifting.is_active}

    def lifted(self, x: Array, steps: Array, n: int) -> Array:
        """The change in the boundary values of instant `n`, or in the initial states, for columns of its controls."""
        lifted = np.zeros((len(self.guess), steps.shape[1]))
        for number, lifting in self._liftings(n).items():
            rows = split(lifted, self.lengths)[number]
            rows[:] = lifting.apply(self.controls.at(n, x), steps)
        return lifted

    def begin(self, x: Array, states: Track, n: int) -> None:
        """Fills in the states that a scenario's first instant reads, if it is a time step."""
        if self.timeline:
            initial = self.numbering.initial(n)
            self._enter(initial)
            starts = self.timeline.initial_states(self.controls.at(0, x), self.numbering.scenario(n))
            for lag, start in enumerate(starts):
                states[initial - lag] = start

    def forward(
        self, x: Array, guide: Guide | None, tolerance: float, pseudo_steps: int, states: Track
    ) -> Iterator[tuple[Instant, float]]:
        """Fills `states`, and yields each instant with the estimated relative error of its state."""
        with counted(self.comm, self.numbers, "scenarios" if self.scenarios else "stepping") as numbers:
            for n in numbers:
                if self.numbering.step(n) == 1:
                    self.begin(x, states, n)
                states[n], error = self.solve(x, states, n, guide, tolerance, pseudo_steps)
                yield self.instant(x, states, n), error

    def solve(
        self, x: Array, states: States, n: int, guide: Guide | None, tolerance: float, pseudo_steps: int
    ) -> tuple[Array, float]:
        """One instant's states, and their estimated relative error."""
        try:
            return self._solve(x, states, n, guide, tolerance, pseudo_steps)
        except SolveError as error:
            if self.scenarios is None:
                raise
            raise type(error)(f"in scenario {self.numbering.scenario(n)}, {error}") from error

    def _solve(
        self, x: Array, states: States, n: int, guide: Guide | None, tolerance: float, pseudo_steps: int
    ) -> tuple[Array, float]:
        own = self.controls.at(n, x)
        given = self.given(states, n)
        self.turn_to(n)

        def from_guess(guess: Array, steps: int) -> tuple[Array, float]:
            self._enter(n)  # only now, as a guide may have entered another instant
            return self.step.solve(own, guess, tolerance, steps, given)

        if self.are_independent:
            return from_guess(guide(n) if guide else self.scenario_states.guess(n, self.guess), pseudo_steps)
        # A time step's first guess changes as much as the guide does.
        before = self.numbering.before(n, 1)
        last = states[before]
        change = guide(n) - guide(before) if guide else self._trend(states, n)
        if np.ndim(change):
            with suppress(SolveError):
                return from_guess(last + change, 0)
        try:
            return from_guess(last, pseudo_steps)
        except SolveError as error:
            step = self.numbering.step(n)
            raise SolveError(f"at step {step} (t = {self.times[step]:g}), {error}") from error

    def _trend(self, states: States, n: int) -> Array | float:
        """The last step's change, at the same rate. The first step's may be a jump from inconsistent data."""
        if self.numbering.step(n) <= 2:
            return 0.0
        lengths = self.time_integrals.lengths
        return (states[n - 1] - states[n - 2]) * (lengths[n - 1] / lengths[n - 2])

    def tangents(
        self,
        x: Array,
        instants: Instants,
        steps: Array,
        tolerance: float,
        guide: Guide | None = None,
        mixture: Mixture | None = None,
    ) -> Iterator[tuple[int, Array]]:
        """The change of the states for each column of steps, from the earliest on."""
        recent: dict[int, Array] = {}
        with self.members.agreeing(), counted(self.comm, self.numbers, "tangents") as numbers:
            for n in numbers:
                self.poll()
                if self.depth and self.numbering.step(n) == 1:
                    initial = self.lifted(x, self.controls.at(0, steps), self.numbering.initial(n))
                    recent = dict.fromkeys(self.numbering.read_by(n), initial)
                    yield from recent.items()
                if self.step.has_lifting:
                    self._enter(n)
                instant = instants(n)
                lifted, forcing = self._by_inputs.forcing(instant, self.controls.at(n, steps), self.lagged(recent, n))
                guess = guide(n) if guide else None
                if guess is None and self.depth:
                    guess = recent[self.numbering.before(n, 1)] + self._trend(recent, n)
                recent[n] = lifted + self._balancing(instant, forcing, tolerance, guess, mixture)
                yield n, recent[n]
                recent.pop(n - self.depth - 1, None)

    def _balancing(
        self, instant: Instant, forcing: Array, tolerance: float, guess: Array | None, mixture: Mixture | None
    ) -> Array:
        """The changes of state that undo these changes of the residual."""
        self.turn_to(instant.number)
        if mixture is None:
            return self.step.tangents(instant.values, -forcing, tolerance, guess)
        there, back = mixture(forcing)
        guess = None if guess is None else guess @ there
        return self.step.tangents(instant.values, -forcing @ there, tolerance, guess) @ back

    def backward(
        self,
        x: Array,
        instants: Instants,
        partials: Partials,
        tolerance: float,
        gradients: Array,
        guide: Guide | None = None,
        is_rough: bool = False,
    ) -> Iterator[tuple[int, Instant | None, Array]]:
        """Adds to the columns of `gradients` this member's share of those of some functions Σₙ fₙ by the controls.

        Yields each key, its instant and its adjoints, whose Dirichlet rows have the gradient by the boundary values.
        Time steps end with no instant, and the gradient by the initial states. `is_rough` is that of `System.solve`.
        With an infinite `tolerance`, the guide's adjoints serve as they are.
        """
        step = self.step
        carried: dict[int, Array] = {}  # what later steps add to the gradient by an earlier state
        later: list[Array] = []
        with self.members.agreeing(), counted(self.comm, self.numbers[::-1], "adjoint") as numbers:
            for n in numbers:
                self.poll()
                instant = instants(n)
                by_states, by_inputs = partials(instant)
                right = by_states + carried.pop(n) if n in carried else by_states
                guess = guide(n) if guide else None
                if guess is None and later and self.depth:
                    guess = 2 * later[0] - later[-1]
                if guess is not None and tolerance == np.inf:
                    adjoints = self.free(guess)
                else:
                    self.turn_to(n)
                    adjoints = step.backward(instant.values, right, tolerance, guess, is_rough)
                later = [adjoints, *later[:1]]
                self._by_inputs.subtract_transposed(instant, adjoints, by_inputs)
                initial = self.numbering.initial(n)
                for function, (equation, lag) in self.forms.lags.items():
                    earlier = carried.setdefault(max(self.numbering.before(n, lag), initial), np.zeros(right.shape))
                    split(earlier, self.lengths)[equation.number][...] += equation.layout.collect(by_inputs[function])
                self.controls.add(n, step.controls.pull_back(by_inputs), gradients)
                if step.has_lifting:
                    adjoints = self._with_reactions(instant, adjoints, right)
                    self._pull_back(x, n, adjoints, gradients)
                yield n, instant, adjoints
                if self.depth and self.numbering.step(n) == 1:
                    later = []
                    self._pull_back(x, initial, carried[initial], gradients)
                    yield initial, None, carried.pop(initial)

    def free(self, adjoints: Array) -> Array:
        """Without their Dirichlet rows, and so as test functions."""
        return (adjoints.T * ~self.is_fixed).T if self.step.has_lifting else adjoints

    def _with_reactions(self, instant: Instant, adjoints: Array, right: Array) -> Array:
        step = self.step
        no_summand = np.zeros(self.forms.integral_count)
        left = [step.state_gradient(step.with_adjoint(instant.values, own), no_summand) for own in adjoints.T]
        return np.where(self.is_fixed[:, None], right + np.column_stack(left), adjoints)

    def _pull_back(self, x: Array, n: int, adjoints: Array, gradients: Array) -> None:
        own = self.controls.at(n, x)
        for number, lifting in self._liftings(n).items():
            rows = split(adjoints, self.lengths)[number]
            self.controls.add(n, np.column_stack([lifting.pull_back(own, column) for column in rows.T]), gradients)

    def lifting_curvature(self, x: Array, adjoint: Guide, steps: Array) -> Array:
        """What the curvature of the initial and boundary values adds to the Hessian times each column of steps."""
        products = np.zeros(steps.shape)
        for n in () if self.is_lifting_affine else self.keys:
            if n < self.numbering.initial(n):  # the initial state's adjoint stands for those before it
                continue
            along = self.controls.at(n, steps)
            used = np.flatnonzero(self.controls.spread.total(np.abs(along).sum(axis=0)))
            for number, lifting in self._liftings(n).items():
                if not lifting.is_affine and len(used):
                    rows = split(adjoint(n), self.lengths)[number]
                    own = np.zeros(along.shape)
                    own[:, used] = lifting.curvature(self.controls.at(n, x), rows, along[:, used])
                    self.controls.add(n, own, products)
        return self.members.total(products)
