"""Where a duct should run, to take a slow flow around a corner with the least loss."""

from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fdrom


def duct(cells):
    mesh = UnitSquareMesh(cells, cells)
    x, y = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 2)
    W = V * FunctionSpace(mesh, "CG", 1)
    flow, fluid = Function(W, name="flow"), Function(FunctionSpace(mesh, "DG", 0), name="fluid").assign(0.25)
    (u, p), (v, q) = split(flow), TestFunctions(W)
    # Where `fluid` is 0, a porous solid all but stops the flow.
    resistance = 2500 * (1 - fluid) / (0.1 + fluid)
    # It comes in near the top of the left side, and leaves near the right of the bottom.
    inlet, outlet = (max_value(1 - 100 * (along - 0.8) ** 2, 0) for along in (y, x))
    ends = Function(V).interpolate(as_vector([conditional(x < 1e-9, inlet, 0), conditional(y < 1e-9, -outlet, 0)]))
    F = (inner(grad(u), grad(v)) + resistance * inner(u, v) - p * div(v) - q * div(u) - 1e-8 * p * q) * dx
    return fdrom.Problem(
        F,
        flow,
        bcs=DirichletBC(W.sub(0), ends, "on_boundary"),
        objective=(inner(grad(u), grad(u)) + resistance * inner(u, u)) / 2 * dx,
        controls=fdrom.Control(fluid, lower=0, upper=1),
        constraints=fdrom.Constraint(fluid * dx, upper=0.25, name="volume"),
    )


problem = duct(30)

if __name__ == "__main__":
    result, fluid = fdrom.minimize(problem), problem.controls[0].coefficient
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    fields = {"the duct": fluid, "the speed": problem.state.subfunctions[0]}
    for axes, (title, field) in zip(figure.subplots(1, 2), fields.items(), strict=True):
        figure.colorbar(tripcolor(field, axes=axes))
        axes.set(title=title, aspect="equal")
    figure.savefig("channel.png", dpi=80)
    undecided = assemble(4 * fluid * (1 - fluid) * dx)
    print(
        result.message, f"The method was {result.method}, and {undecided:.0%} of the square is neither fluid nor solid."
    )
    assert result.converged and result.method == "pqn" and undecided < 0.1
