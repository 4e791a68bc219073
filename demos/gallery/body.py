"""The body of a given area that a very slow flow passes most easily. Every node of its outline is free."""

from firedrake import *
from firedrake.pyplot import triplot
from matplotlib.figure import Figure

import fdrom
from fdrom_flow.stream import BODY, OUTFLOW, STREAM, ring_mesh


def body(mesh, shape):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    flow, (x, y) = Function(W, name="flow"), SpatialCoordinate(mesh)
    (u, p), (v, q) = split(flow), TestFunctions(W)
    # The outer boundary stays, so these integrals over the fluid hold the body's area and centre.
    held = {"area": Constant(1) * dx(mesh), "centre along": x * dx, "centre across": y * dx}
    return fdrom.Problem(
        (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        flow,
        bcs=[DirichletBC(W.sub(0), Constant([1, 0]), STREAM), DirichletBC(W.sub(0), 0, BODY)],
        objective=inner(grad(u), grad(u)) * dx,
        controls=shape,
        constraints=[fdrom.Constraint(form, equals=assemble(form), name=name) for name, form in held.items()],
    )


mesh = ring_mesh(48, 14)  # the fluid between two circles
problem = body(mesh, fdrom.FreeShape(mesh, BODY, fixed=(STREAM, OUTFLOW)))

if __name__ == "__main__":
    figure = Figure(figsize=(9, 3), layout="constrained")
    before, after = figure.subplots(1, 2, subplot_kw={"aspect": "equal"})
    triplot(mesh, axes=before, interior_kw={"linewidths": 0.4})
    result = fdrom.minimize(problem)
    triplot(mesh, axes=after, interior_kw={"linewidths": 0.4})
    for axes, title in ((before, "the start"), (after, "the optimum")):
        axes.set(title=title, xlim=(-1.4, 1.4), ylim=(-0.8, 0.8))
    figure.savefig("body.png", dpi=80)
    print(result.message)
    assert result.converged and result.objective < 0.95 * result.initial_objective
