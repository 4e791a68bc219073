"""Writes sensors.csv, the made-up measurements of the gallery's sensors, into the present folder.

They come from a finer mesh than the one that is fitted to them, and have noise with a deviation of 0.002.
"""

import numpy as np
from firedrake import *

mesh = UnitSquareMesh(96, 96)
V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
u, v = Function(V), TestFunction(V)
log_k = exp(-25 * ((x - 0.3) ** 2 + (y - 0.65) ** 2)) - exp(-25 * ((x - 0.7) ** 2 + (y - 0.3) ** 2))
solve((exp(log_k) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=6) == 0, u, DirichletBC(V, 0, "on_boundary"))

random = np.random.default_rng(0)
places = random.uniform(0.04, 0.96, (150, 2)).round(3)
values = PointEvaluator(mesh, places).evaluate(u) + random.normal(0, 0.002, len(places))
np.savetxt("sensors.csv", np.c_[places, values], ["%.3f", "%.3f", "%.4f"], ",", header="x,y,temperature", comments="")
