"""Error bars, whose chains so many MEMBERS of an ensemble share out. As a program, it finds them all."""

import json
import os

import numpy as np
from firedrake import *

import fdrom
from posterior_cases import CASES, plate

ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // int(os.environ.get("MEMBERS", 1)))


def conductivity():
    c = plate(ensemble.comm)
    c.F = (exp(c.m) * inner(grad(c.u), grad(c.v)) - 0.7 * c.v) * dx(degree=1)
    control = fdrom.Control(c.m, prior=c.field)
    c.problem = fdrom.Problem(c.F, c.u, bcs=c.bc, objective=0.04 * c.misfit, controls=control)
    return c


def moment(function):
    return assemble(function * (1 + SpatialCoordinate(function.function_space().mesh())[0]) * dx)


def figures():
    found = {}
    for make in CASES if ensemble.ensemble_size == 1 else []:
        case = make(ensemble.comm)
        objective = fdrom.minimize(case.problem, dense_limit=1).objective
        gaussian = fdrom.laplace(case.problem)
        deviation = gaussian.deviation(case.m)
        found[make.__name__] = [objective, *([moment(deviation)] if isinstance(deviation, Function) else deviation)]
        found[make.__name__] += [] if case.prediction is None else gaussian.predict(case.prediction)
    case = conductivity()
    case.m.dat.data[:] = case.field.draw(1)[0]
    found["a draw of the prior"] = [moment(case.m)]
    fdrom.minimize(case.problem)
    draws = fdrom.sample(case.problem, 80, outputs={"top": case.prediction}, ensemble=ensemble)
    found["sample"] = [draws.model == "rom", *np.mean(draws.outputs["top"], axis=1), moment(draws.deviation(case.m))]
    return found


if __name__ == "__main__":
    each = COMM_WORLD.gather(figures())
    if each:
        print("figures:", json.dumps(each))
elif __name__ == "__fdrom__":
    case = conductivity()
    problem = fdrom.Study(case.problem, predictions={"<top>": case.prediction}, draws=int(os.environ["DRAWS"]))
