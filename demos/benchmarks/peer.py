"""pyadjoint with the usual optimizers, on a problem that fdrom has too. It gets the help that an expert would give.

Its solvers are built once and use MUMPS. A linear equation takes one step, a nonlinear one starts from its last
solution, and load cases share a solver and its factorization. The chain rule for a basis stays off the tape.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import cyipopt
import numpy as np
import pyadjoint
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from scipy import optimize, sparse

import fdrom

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
PAIRS = 100  # of L-BFGS
Row = tuple[float, float, float]  # seconds, objective, violation


class Enough(Exception):
    pass


class Peer:
    """`record` solves on the tape, and returns the objective. The problem has one control, and limits from above.

    With `by_mass`, a field's entries are scaled by the square roots of their masses, as an L² product would.
    """

    def __init__(self, problem: fdrom.Problem, record: Callable[[], Any], by_mass: bool = False) -> None:
        (self.control,), self.ceilings = problem.controls, np.array([c.upper for c in problem.constraints])
        self.field = self.control.coefficient
        with pyadjoint.set_working_tape() as self.tape:
            continue_annotation()
            marked = pyadjoint.Control(self.field)
            self.taped = pyadjoint.ReducedFunctional(record(), marked, tape=self.tape)
            pause_annotation()
        # The gallery's constraints hold only the control, so they need no tape.
        self.limits = [(c.form, derivative(c.form, self.field)) for c in problem.constraints]
        solves = [block for block in self.tape.get_blocks() if isinstance(block, NonlinearVariationalSolveBlock)]
        self.guesses = [
            (guess, guess.saved_output.copy(deepcopy=True), block.get_outputs()[0])
            for block in solves
            for guess in block.get_dependencies()
            if guess.output is block.func and not block._ad_solvers["forward_nlvs"]._problem.is_linear
        ]
        values, members = self.field.dat.data_ro.ravel().copy(), self.control.basis
        self.basis = np.array([m.dat.data_ro.ravel() for m in members]).T if members else sparse.eye_array(len(values))
        self.start, self.scale = np.linalg.lstsq(self.basis, values)[0] if members else values, 1.0
        if by_mass:
            space = self.field.function_space()
            masses = assemble(inner(TrialFunction(space), TestFunction(space)) * dx, diagonal=True).dat.data_ro.ravel()
            self.scale = np.sqrt(masses / masses.mean())
            self.basis, self.start = sparse.diags_array(1 / self.scale), values * self.scale
        self.first = abs(float(self.taped.functional))
        self._verify()

    def _verify(self) -> None:
        """This also compiles all forms."""
        self._begin(lambda _: False)
        step = 1e-4 * np.random.default_rng(0).random(len(self.start))
        (j0, g0), (j1, g1) = ((self.values(x)[0], self.slopes(x)[0]) for x in (self.start, self.start + step))
        assert np.isclose(j1 - j0, (g0 + g1) @ step / 2, rtol=1e-3, atol=0), "pyadjoint's gradient is wrong"

    def _begin(self, is_done: Callable[[Row], bool]) -> None:
        for guess, cold, _ in self.guesses:
            guess.checkpoint = cold.copy(deepcopy=True)
        self.rows, self.is_done, self.x, self.began = list[Row](), is_done, None, time.perf_counter()

    def values(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self.x):
            self.x, self._slopes, objective = x.copy(), None, 1e3 * self.first  # a failed solve is stepped back from
            self.field.dat.data[:] = (self.basis @ x).reshape(self.field.dat.data.shape)
            with suppress(ConvergenceError), pyadjoint.set_working_tape(self.tape):
                objective = float(self.taped(self.field))
                for guess, _, solution in self.guesses:
                    guess.checkpoint = solution.saved_output.copy(deepcopy=True)
            excess = np.array([assemble(form) for form, _ in self.limits]) - self.ceilings
            self._values = np.r_[objective / self.first, excess]
            self.rows.append((time.perf_counter() - self.began, objective, excess.max(initial=0.0)))
            if self.is_done(self.rows[-1]):
                raise Enough
        return self._values

    def slopes(self, x: np.ndarray) -> np.ndarray:
        self.values(x)
        if self._slopes is None:
            rows = [self.taped.derivative().dat.data_ro.ravel() / self.first]
            self._slopes = (
                np.array(rows + [assemble(slope).dat.data_ro.ravel() for _, slope in self.limits]) @ self.basis
            )
        return self._slopes

    def run(self, optimizer: str, factor: float, is_done: Callable[[Row], bool]) -> list[Row]:
        """A row for each full solve. The optimizer sees the objective over its first value, times `factor`."""
        self._begin(is_done)
        lower, upper = (
            self.scale * np.broadcast_to(bound, self.start.shape) for bound in (self.control.lower, self.control.upper)
        )
        weight = len(self.start) if np.ndim(self.scale) else 1  # IPOPT wants slopes of order one
        calls = {
            "objective": lambda x: factor * self.values(x)[0],
            "gradient": lambda x: factor * self.slopes(x)[0],
            "constraints": lambda x: weight * self.values(x)[1:],
            "jacobian": lambda x: weight * self.slopes(x)[1:],
        }
        with suppress(Enough):
            (_ipopt if optimizer == "IPOPT" else _scipy)(optimizer, calls, self.start, lower, upper, len(self.limits))
        return self.rows


def _scipy(name: str, calls: dict[str, Any], start: np.ndarray, lower: Any, upper: Any, count: int) -> None:
    optimize.minimize(
        calls["objective"],
        start,
        jac=calls["gradient"],
        method=name,
        bounds=optimize.Bounds(lower, upper),
        constraints=[optimize.NonlinearConstraint(calls["constraints"], -np.inf, 0, calls["jacobian"])]
        if count
        else (),
        options={"ftol": 1e-16, "maxiter": 10_000} | ({"maxcor": PAIRS, "gtol": 0} if name == "L-BFGS-B" else {}),
    )


def _ipopt(_: str, calls: dict[str, Any], start: np.ndarray, lower: Any, upper: Any, count: int) -> None:
    solver = cyipopt.Problem(len(start), count, SimpleNamespace(**calls), lower, upper, [-np.inf] * count, [0] * count)
    options = {"hessian_approximation": "limited-memory", "limited_memory_max_history": PAIRS, "tol": 1e-12}
    for option in (options | {"bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}).items():
        solver.add_option(*option)
    solver.solve(start)
