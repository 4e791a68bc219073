"""A steady problem with one equation and one basis of controls, solved and differentiated by pyadjoint alone.

It stands in the place of fdrom's model, so SLSQP and IPOPT see the same scaled problem as on fdrom's own solver.
Its solver is built once, and starts from its last solution. One replay of the tape gives all outputs.
Like fdrom's, it is spared the solve for a shape that inverts a cell.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pyadjoint
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from peer import LU

import fdrom
from fdrom.api.driver import Optimization
from fdrom.assembly.cell_sizes import CellSizes
from fdrom.optimize import baselines
from fdrom.optimize.progress import Progress, Stop
from fdrom.optimize.state import OptimizerState

STEP, AGREEMENT = 1e-4, 1e-3  # of the difference that checks pyadjoint's gradients


class TapedModel:
    rescues = 0

    def __init__(self, problem: fdrom.Problem, options: fdrom.Options) -> None:
        (control,), self.problem, self.options = problem.controls, problem, options
        with problem.restoring():
            run = Optimization(problem, "slsqp", "full", options)
            run.run(lambda _: True)
        design = run.design
        self.limits, self.metric, self.start, self.scales = design.limits, design.metric, design.start, run.point.scales
        self.baseline_metric = design.baseline_metric()
        self.basis = np.column_stack([member.dat.data_ro.ravel() for member in control.basis])
        self.change, self.solves = Function(control.coefficient.function_space()), 0
        self.origin = problem.mesh.coordinates.copy(deepcopy=True)
        self.cells = CellSizes(problem.mesh) if problem.moves_its_mesh else None
        with problem.restoring():
            self._record(control.coefficient)
            self._verify(run.history[0].objective)

    def _record(self, coefficient: Function) -> None:
        problem = self.problem
        stated = NonlinearVariationalProblem(problem.residual, problem.state, problem.bcs)
        solver = NonlinearVariationalSolver(
            stated, solver_parameters=problem.solver_parameters or LU, near_nullspace=problem.near_nullspace
        )
        with pyadjoint.set_working_tape() as self.tape:
            continue_annotation()
            marked = pyadjoint.Control(self.change)
            coefficient.assign(coefficient + self.change)
            solver.solve()
            outputs = [assemble(form) for form in problem.stated_outputs]
            self.functionals = [pyadjoint.ReducedFunctional(output, marked, tape=self.tape) for output in outputs]
            self.outputs = [pyadjoint.Control(output) for output in outputs]
            pause_annotation()
        (block,) = [block for block in self.tape.get_blocks() if isinstance(block, NonlinearVariationalSolveBlock)]
        (self.guess,) = [known for known in block.get_dependencies() if known.output is block.func]
        self.solution, self.cold = block.get_outputs()[0], self.guess.saved_output.copy(deepcopy=True)

    def _verify(self, objective: float) -> None:
        """This also compiles all forms."""
        step = STEP * self.baseline_metric.unwhitened(np.random.default_rng(0).random(len(self.start)))
        ends = [(point.values, point.gradients) for point in map(self.evaluate, (self.start, self.start + step))]
        (before, first), (after, second) = ends
        assert np.isclose(before[0] * self.scales[0], objective, rtol=1e-6), "pyadjoint solves another problem"
        misses = after - before - (first + second) @ step / 2
        assert (np.abs(misses) <= AGREEMENT * np.abs(first) @ step).all(), "pyadjoint's gradient is wrong"

    def evaluate(self, x: np.ndarray, _: None = None) -> "TapedPoint":
        change = Function(self.change.function_space())
        change.dat.data[:] = (self.basis @ (x - self.start)).reshape(change.dat.data_ro.shape)
        if self.cells is not None:
            self.problem.mesh.coordinates.assign(self.origin + change)
            if self.cells.are_inverted():
                raise fdrom.SolveError("the shape turns cells inside out")
        self.solves += 1
        try:
            with pyadjoint.set_working_tape(self.tape):
                self.functionals[0](change)
        except ConvergenceError as error:
            raise fdrom.SolveError("Newton's method failed") from error
        self.guess.checkpoint = self.solution.saved_output.copy(deepcopy=True)
        return TapedPoint(self, x, np.array([float(output.tape_value()) for output in self.outputs]))

    def polished(self, point: "TapedPoint", _: np.ndarray) -> "TapedPoint":
        return point

    def run(self, method: str, is_done: Callable[[fdrom.Iteration], bool]) -> fdrom.Iteration:
        """The last row of a run from the first guess."""
        self.guess.checkpoint, self.solves, rows = self.cold.copy(deepcopy=True), 0, []

        def observe(progress: Progress, accepted: bool, _: None) -> None:
            values, seconds = progress.point.values, time.perf_counter() - began
            violation = np.abs(self.limits.excess(values) * self.scales[1:]).max(initial=0.0)
            figures = (values[0] * self.scales[0], violation, progress.optimality, self.solves, seconds)
            rows.append(fdrom.Iteration(len(rows), *figures, accepted, 0, 1.0, 0.0, 0))
            if is_done(rows[-1]):
                raise Stop("done")

        with self.problem.restoring(), suppress(Stop):
            began = time.perf_counter()
            progress = Progress(self, self.evaluate(self.start), self.options, OptimizerState(1.0), observe)
            progress.begin()
            baselines.run(progress, method, self.baseline_metric)
        return rows[-1]


class TapedPoint:
    """Its gradients must be asked for before the next point is solved, as both optimizers do."""

    def __init__(self, model: TapedModel, x: np.ndarray, outputs: np.ndarray) -> None:
        self.model, self.x, self.values = model, x, outputs / model.scales

    @cached_property
    def gradients(self) -> np.ndarray:
        rows = [functional.derivative().dat.data_ro.ravel() for functional in self.model.functionals]
        return np.array(rows) @ self.model.basis / self.model.scales[:, None]
