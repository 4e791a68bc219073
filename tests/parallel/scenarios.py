"""Problems with scenarios, which so many MEMBERS of an ensemble share out. As a program, it solves them all."""

import json
import os

import numpy as np
from firedrake import *

import fdrom
from scenario_cases import goals, plate

ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // int(os.environ.get("MEMBERS", 1)))


def steady(name, count, is_field=False):
    case = plate(count, cells=10 if is_field else 8, is_field=is_field, comm=ensemble.comm)
    objective, constraints, _ = goals(case, None, np.ones(count))[name]
    return case.problem(objective, constraints, ensemble=ensemble)


def timed(values=(0.5, 2.0, 1.0)):
    V, c, power = FunctionSpace(UnitIntervalMesh(8, comm=ensemble.comm), "CG", 1), Constant(1), Constant(0)
    u, old, v = Function(V), Function(V), TestFunction(V)
    return fdrom.Problem(
        ((u - old + u**3 - sqrt(c) * power) * v + u.dx(0) * v.dx(0)) * dx,
        u,
        bcs=DirichletBC(V, 0.1 * c * power**2, 1),
        time=fdrom.TimeSteps([0, 1, 2, 3], previous={u: old}, initial={u: 0.1 * c}),
        scenarios=fdrom.Scenarios({c: values}, ensemble=ensemble),
        controls=fdrom.Control(power, knots=[1, 3]),
        objective=fdrom.std((u - 1) ** 2 * dx) + fdrom.mean(fdrom.over_time((u - 1) ** 2 * dx)),
        constraints=fdrom.Constraint(fdrom.in_every_scenario(fdrom.at_every_step(u * dx)), upper=0.6),
    )


def figures():
    found = {}
    for name in ("mean", "variance", "std", "cvar", "worst", "in every scenario"):
        for model, count in (("full", 5), ("rom", 30), ("eqp", 30)):
            found[f"{name} by {model}"] = fdrom.minimize(steady(name, count), model=model)
    found["a field"] = fdrom.minimize(steady("mean", 40, is_field=True))
    found["in time"] = fdrom.minimize(problem := timed())
    figures = {name: [result.converged, result.objective] for name, result in found.items()}
    figures["evaluate"] = fdrom.evaluate(problem, problem.state * dx).tolist()
    figures["check"] = [fdrom.check(timed()).passed]
    try:
        fdrom.solve(timed([1, -1, 2, 3]))
    except fdrom.SolveError as error:
        figures["a failure"] = ["in scenario 1," in str(error)]
    return figures


if __name__ == "__main__":
    each = COMM_WORLD.gather(figures())
    if each:
        print("figures:", json.dumps(each))
elif __name__ == "__fdrom__":
    problem = steady("a limit on cvar", 40)
