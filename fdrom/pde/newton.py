"""Newton's method on the whole mesh, by PETSc's SNES. It sees each row of the residual over the size of its terms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.assembly.patch import Values
from fdrom.base import Array, SingularError, SolveError, destroy, norm, total
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.pde.inverse import LINEAR
from fdrom.pde.jacobian import Jacobian
from fdrom.pde.petsc_glue import OptionsScope, Shell

Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class NewtonIteration:
    crawling: float = 0.9  # the iteration fails unless it lowers the residual to this share within one step,
    patient_steps: int = 8  # or if it is patient, within so many
    steps: int = 50  # as in Firedrake, unless the user's snes_max_it is larger; crawling ends a bad iteration sooner
    handover: float = 1e-2  # after a relative step this short, a rescue may end and the Jacobian may be kept
    fast: float = 0.03  # a residual that has fallen to this share shows that the Jacobian changes little
    watchdog: int = 2  # full steps in a row that may fail to shorten; a beam that bends far needs two
    new_part: float = 0.5  # after a relative step this long, a part has set its own scale, and needs another step
    unbalanced: float = 1e-9  # data along a null vector above this share of the terms are more than round-off


NEWTON = NewtonIteration()


@dataclass(frozen=True)
class Equations:
    """The PDE at fixed controls. `values` gives the kernels' inputs for a state.

    `noise` is what the last digits of the other inputs change in its residual.
    """

    residual: Callable[[Array], Array]
    values: Callable[[Array], Values]
    tolerance: float
    noise: Callable[[Array], Array]


def full_steps(
    jacobian: Jacobian, equations: Equations, state: Array, solve: Callable[[Array, Array], Array]
) -> Iterator[tuple[Array, Array]]:
    """Newton's iterates without a line search or an end, each with the change that was subtracted to reach it.

    `solve` applies the Jacobian's inverse, or a stand-in, to the residual at a state.
    """
    while True:
        jacobian.update(equations.values(state))
        change = solve(equations.residual(state), state)
        state = state - change
        yield state, change


class Newton:
    """Stops on an estimate of the relative error of each part of the state, which has no units."""

    def __init__(self, jacobian: Jacobian, parameters: dict[str, Any]) -> None:
        self.jacobian = jacobian
        self.layout = jacobian.layout
        self.comm = jacobian.comm
        self._state = self.layout.vector()
        self._work = self.layout.vector()
        self._shell = Shell(self._newton_step)
        self._operator = PETSc.Mat().createPython(
            jacobian.matrix.mat.getSizes(), _FullDescent(self._work), comm=self.comm
        )
        steps = max(parameters["snes_max_it"], NEWTON.steps)
        self.options = OptionsScope(parameters | {"snes_type": "newtonls", "snes_stol": 0.0, "snes_max_it": steps})
        self.snes = PETSc.SNES().create(self.comm)
        self.snes.setFunction(self._form_function, self._work)
        self.snes.setJacobian(self._form_jacobian, self._operator)
        self.options.configure(self.snes)
        self.snes.setConvergenceTest(self._judge)
        self.snes.ksp.setType("preonly")
        self._shell.precondition(self.snes.ksp)

    def iterate(self, equations: Equations, guess: Array, patient: bool = False) -> tuple[Array, float]:
        """The solution and its estimated relative error. Unless `patient`, a step that gains little ends it."""
        self._equations = equations
        self._window = NEWTON.patient_steps if patient else 1
        self._state.array[:] = guess
        self._weights = np.ones(len(guess))
        self._least_sizes = HALF_PRECISION * self.layout.part_sizes(guess)
        self._step = np.inf
        self._error = np.inf
        self._norms: list[float] = []
        self._is_weighed = False
        with self._shell.raising():
            self.snes.solve(None, self._state)
        state = self._state.array_r.copy()
        has_stalled = self.snes.getConvergedReason() < 0
        self._check_consistency(state)
        if has_stalled and not self._step <= HALF_PRECISION:
            if self._is_noise(state):
                return state, 0.0
            raise SolveError(f"Newton's method failed after {len(self._norms) - 1} steps")
        if self._norms[-1] and (has_stalled or not self._error):
            if self.jacobian.equilibration.backward_error(self._scales, equations.residual(state)) > HALF_PRECISION:
                raise SolveError("Newton's method stalled with an equation unsolved")
            return state, 0.0
        return state, self._error

    def _is_noise(self, state: Array) -> bool:
        """A state may be no more than the round-off of data that cancel, as where a control starts at its prior."""
        sizes = self.layout.part_sizes
        with np.errstate(all="ignore"):
            noise = sizes(self._equations.noise(state))
            return bool(np.isfinite(noise).all() and (sizes(self._equations.residual(state)) <= noise).all())

    def _check_consistency(self, state: Array) -> None:
        """Newton's steps cannot see a residual along a null vector that fdrom found by itself."""
        null = self.jacobian.null
        if null and not null.is_declared and null.left.shape[1]:
            residual = self._equations.residual(state)
            unbalanced = np.abs(total(self.comm, null.left.T @ residual))
            terms = np.abs(self.jacobian.matrix.apply(null.signs * state)) + np.abs(residual)
            if (unbalanced > NEWTON.unbalanced * norm(self.comm, (null.left != 0) * terms[:, None])).any():
                raise SingularError("the Jacobian is singular and the data do not balance, as pure Neumann data must")

    def _form_function(self, _: object, state: PETSc.Vec, output: PETSc.Vec) -> None:
        output.array[:] = self._weights * self._shell.guarded(lambda: self._equations.residual(state.array_r.copy()))

    def _form_jacobian(self, _: object, state: PETSc.Vec, *__: object) -> None:
        self._is_weighed = False
        if not (self._step < NEWTON.handover and self._norms[-1] < NEWTON.fast * self._norms[-2]):
            self._shell.guarded(lambda: self.jacobian.update(self._equations.values(state.array_r.copy())))

    def _newton_step(self, weighted: Array) -> Array:
        residual = weighted / self._weights
        state = self._state.array_r
        layout = self.layout
        if self._norms[-1] < NEWTON.fast * self._norms[0]:
            digits = np.log10(max(self._error / self._equations.tolerance, 1.0))
            self.jacobian.inverse.expect(digits + LINEAR.typical_digits)  # it will serve an adjoint too
        sizes = np.maximum(layout.part_sizes(state), self._least_sizes)
        change = self.jacobian.solve(residual, self._forcing(), least=sizes)
        if not self._is_weighed:  # some line searches solve again
            equilibration = self.jacobian.equilibration
            self._is_weighed = True
            self._scales = equilibration.scales(np.maximum(sizes, layout.part_sizes(state - change)))
            self._load = residual
            self._step = layout.relative_size(change, self._scales)
            # The line search compares with the norm that it already has, so the new weights must keep that.
            weights = equilibration.row_weights(self._scales, residual)
            self._weights = weights * (self._norms[-1] / norm(self.comm, weights * residual))
        return change

    def _forcing(self) -> float:
        """Eisenstat and Walker's second choice: solve no more accurately than the nonlinearity can repay.

        Nor more accurately than the tolerance needs, which is all that limits a linear equation.
        """
        forcing = LINEAR.margin * self._equations.tolerance / min(self._error, 1.0)
        if not self.jacobian.is_linear:
            contraction = self._norms[-1] / self._norms[-2] if len(self._norms) > 1 else 1.0
            forcing = max(forcing, contraction**2)
        return float(np.clip(forcing, ROUND_OFF, LINEAR.rough))

    def _judge(self, _: object, iteration: int, norms: tuple[float, float, float]) -> int:
        self._norms.append(norms[2])
        if not np.isfinite(norms[2]):
            return Reason.DIVERGED_DTOL
        if norms[2] == 0:
            self._error = 0.0
        elif iteration:
            self._error = self._estimate(norms[2] / self._norms[-2])
        # A part that has only just appeared has set its own scale, which hides whatever is left of its residual.
        is_long = self.layout.part_count > 1 and self._step > NEWTON.new_part
        is_new = is_long and norms[2] > 0 and not self._is_balanced()
        if self._error <= self._equations.tolerance and not is_new:
            return Reason.CONVERGED_SNORM_RELATIVE
        crawling = iteration >= self._window and norms[2] > NEWTON.crawling * self._norms[-1 - self._window]
        return Reason.DIVERGED_MAX_IT if crawling or iteration >= self.snes.max_it else Reason.CONVERGED_ITERATING

    def _is_balanced(self) -> bool:
        """Whether a linear equation's step has left next to nothing of each part's load. A singular one's does not."""
        if not (self.jacobian.is_linear and self._is_weighed):
            return False
        loads = self.jacobian.equilibration.loads(self._scales, self._load)
        return bool((self.layout.part_sizes(self._work.array_r / self._weights) <= LINEAR.worst_residual * loads).all())

    def _estimate(self, contraction: float) -> float:
        if contraction > LINEAR.contraction and self._step <= HALF_PRECISION:
            return 0.0
        residual = self._work.array_r / self._weights
        return max(self._step * contraction, self.jacobian.equilibration.backward_error(self._scales, residual))

    def destroy(self) -> None:
        destroy(self.snes, self._operator, self._state, self._work, self.options)


class _FullDescent:
    """SNES's Jacobian. It is only multiplied by the Newton step, for which it gives the residual."""

    def __init__(self, residual: PETSc.Vec) -> None:
        self.residual = residual

    def mult(self, _: object, __: object, output: PETSc.Vec) -> None:
        self.residual.copy(output)

    multTranspose = mult
