"""An optimum that owes nothing to fdrom: Firedrake's own solve and assemble, and SciPy on differenced gradients."""

from functools import cache

import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from scipy import optimize

import fdrom

LU = {"mat_type": "aij", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
WITH_REAL_BLOCK = {
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 100,
    "pc_type": "none",
}


def _evaluator(problem):
    has_real = any(space.ufl_element().family() == "Real" for space in problem.state.function_space())
    parameters = (WITH_REAL_BLOCK if has_real else LU) | {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-12}
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(problem.residual, problem.state, problem.bcs),
        solver_parameters=parameters,
        nullspace=problem.nullspace,
    )
    origins = [
        control.coefficient.dat.data_ro.copy() * isinstance(control, fdrom.ShapeControl) for control in problem.controls
    ]
    assemblers = {id(form): get_assembler(form) for form in problem.outputs.forms}

    def value(output):
        if isinstance(output, fdrom.Functional):
            return output.expand([value(form) for form in output.forms])[0]
        return assemblers[id(output)].assemble()

    @cache
    def outputs(x):
        x = list(x)
        for control, origin in zip(problem.controls, origins, strict=True):
            mu = np.array([x.pop(0) for _ in range(control.size)])
            change = sum(m * b.dat.data_ro for m, b in zip(mu, control.basis, strict=True)) if control.basis else mu
            control.coefficient.dat.data[...] = origin + change.reshape(origin.shape)
        solver.solve()
        return np.array([value(problem.objective), *(value(c.form) for c in problem.constraints)])

    return lambda x: outputs(tuple(x))


def optimum(problem):
    """The controls and the objective."""
    start = np.concatenate(
        [np.zeros(c.size) if c.basis else c.coefficient.dat.data_ro.ravel() for c in problem.controls]
    )
    bounds = optimize.Bounds(
        *(np.concatenate([getattr(c, side) for c in problem.controls]) for side in ("lower", "upper"))
    )
    start = np.clip(start, bounds.lb, bounds.ub)
    with problem.restoring():
        outputs = _evaluator(problem)
        scales = np.abs(outputs(start)) * np.r_[3.0, np.ones(len(problem.constraints))]

        def gradients(x):
            return np.array([outputs(x + h) - outputs(x - h) for h in 1e-5 * np.eye(len(x))]).T / 2e-5 / scales[:, None]

        # SLSQP cannot take a second equality that repeats the first.
        equalities = [i for i, c in enumerate(problem.constraints, start=1) if c.lower == c.upper]
        constraints = [
            optimize.NonlinearConstraint(
                lambda x, i=i: outputs(x)[i] / scales[i],
                c.lower / scales[i],
                c.upper / scales[i],
                lambda x, i=i: gradients(x)[i],
            )
            for i, c in enumerate(problem.constraints, start=1)
            if i not in equalities[1:]
        ]
        found = optimize.minimize(
            lambda x: outputs(x)[0] / scales[0],
            start,
            jac=lambda x: gradients(x)[0].copy(),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-14, "maxiter": 100},
        )
        return found.x, outputs(found.x)[0]
