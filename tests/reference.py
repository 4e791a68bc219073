"""An optimum that owes nothing to fdrom: Firedrake's own solve and assemble, and SciPy on differenced gradients.

It reads only `stated`: the arguments that the catalog gave to each problem, control, constraint and functional.
"""

from contextlib import contextmanager
from functools import cache

import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from scipy import optimize

LU = {"mat_type": "aij", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
WITH_REAL_BLOCK = {
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 100,
    "pc_type": "none",
}


def _listed(members):
    return list(members) if isinstance(members, list | tuple) else [members]


class _Variable:
    """A control: its entries are its coefficient's values, or amplitudes that start at zero."""

    def __init__(self, stated):
        is_shape = "mesh" in stated
        self.coefficient = stated["mesh"].coordinates if is_shape else stated["coefficient"]
        present, members = self.coefficient.dat.data_ro.copy(), stated.get("displacements", stated.get("basis"))
        self.origin, self.start, self.basis = present * is_shape, present.ravel(), None
        if members:
            space = self.coefficient.function_space()
            self.basis = np.array([Function(space).interpolate(member).dat.data_ro.ravel() for member in members]).T
            self.start = np.zeros(len(members))
        self.lower, self.upper = (
            np.broadcast_to(stated.get(side, default), len(self.start))
            for side, default in (("lower", -np.inf), ("upper", np.inf))
        )

    def set(self, entries):
        change = entries if self.basis is None else self.basis @ entries
        self.coefficient.dat.data[...] = self.origin + change.reshape(self.origin.shape)


@contextmanager
def keeping(*variables):
    saved = [(part, part.dat.data_ro.copy()) for variable in variables for part in variable.subfunctions]
    try:
        yield
    finally:
        for part, values in saved:
            part.dat.data[...] = values


def _evaluator(stated, variables, outputs):
    has_real = any(space.ufl_element().family() == "Real" for space in stated["state"].function_space())
    parameters = (WITH_REAL_BLOCK if has_real else LU) | {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-12}
    equation = NonlinearVariationalProblem(
        stated["residual"],
        stated["state"],
        stated.get("bcs"),
        form_compiler_parameters=stated.get("form_compiler_parameters"),
    )
    solver = NonlinearVariationalSolver(equation, solver_parameters=parameters, nullspace=stated.get("nullspace"))

    def evaluator(output):
        if not hasattr(output, "stated"):
            return get_assembler(output).assemble
        integrals = [evaluator(form) for form in output.stated["forms"]]
        return lambda: float(output.stated["function"](*(integral() for integral in integrals)))

    evaluators, ends = [evaluator(output) for output in outputs], np.cumsum([len(v.start) for v in variables])

    @cache
    def values(x):
        for variable, entries in zip(variables, np.split(np.array(x), ends[:-1]), strict=True):
            variable.set(entries)
        solver.solve()
        return np.array([evaluate() for evaluate in evaluators])

    return lambda x: values(tuple(x))


def optimum(stated):
    """The controls and the objective."""
    variables = [_Variable(control.stated) for control in _listed(stated["controls"])]
    limits = [constraint.stated for constraint in _listed(stated.get("constraints", []))]
    start, lower, upper = (np.concatenate([getattr(v, n) for v in variables]) for n in ("start", "lower", "upper"))
    start = np.clip(start, lower, upper)
    with keeping(stated["state"], *(variable.coefficient for variable in variables)):
        outputs = _evaluator(stated, variables, [stated["objective"], *(limit["form"] for limit in limits)])
        scales = np.abs(outputs(start)) * np.r_[3.0, np.ones(len(limits))]

        def gradients(x):
            return np.array([outputs(x + h) - outputs(x - h) for h in 1e-5 * np.eye(len(x))]).T / 2e-5 / scales[:, None]

        # SLSQP cannot take a second equality that repeats the first.
        equalities = [i for i, limit in enumerate(limits, start=1) if "equals" in limit]
        constraints = [
            optimize.NonlinearConstraint(
                lambda x, i=i: outputs(x)[i] / scales[i],
                limit.get("equals", limit.get("lower", -np.inf)) / scales[i],
                limit.get("equals", limit.get("upper", np.inf)) / scales[i],
                lambda x, i=i: gradients(x)[i],
            )
            for i, limit in enumerate(limits, start=1)
            if i not in equalities[1:]
        ]
        found = optimize.minimize(
            lambda x: outputs(x)[0] / scales[0],
            start,
            jac=lambda x: gradients(x)[0].copy(),
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=constraints,
            options={"ftol": 1e-14, "maxiter": 100},
        )
        return found.x, outputs(found.x)[0]


def plain(residual, state, bcs, objective, **settings):
    """The objective after Firedrake's own solve. The state keeps its first guess."""
    with keeping(state):
        tight = {"solver_parameters": {"snes_rtol": 1e-12, "snes_atol": 1e-13}}
        solve(residual == 0, state, bcs, **tight | settings)
        return assemble(objective)


def least(function, lower, upper):
    return optimize.minimize_scalar(function, bounds=(lower, upper), method="bounded", options={"xatol": 1e-6}).x
