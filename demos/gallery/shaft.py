"""The cross-section of a given area that resists twisting best. Saint-Venant's theorem says that it is a disk."""

from firedrake import *
from firedrake.pyplot import triplot
from matplotlib.figure import Figure

import fdrom

mesh = UnitDiskMesh(3)
x, y = SpatialCoordinate(mesh)
mesh.coordinates.interpolate(as_vector([1.15 * x + 0.1 * y**2, y / 1.15]))  # a lopsided oval to start from
V = FunctionSpace(mesh, "CG", 2)
u, v = Function(V, name="stress function"), TestFunction(V)

problem = fdrom.Problem(
    (inner(grad(u), grad(v)) - 2 * v) * dx,
    u,
    bcs=DirichletBC(V, 0, 1),
    objective=-2 * u * dx,
    controls=fdrom.ShapeControl(mesh, fdrom.boundary_modes(mesh, 1, 11), lower=-0.6, upper=0.6),
    constraints=[
        fdrom.Constraint(1 * dx(mesh), equals=pi, name="area"),
        fdrom.Constraint(x * dx, equals=0, name="centre in x"),
        fdrom.Constraint(y * dx, equals=0, name="centre in y"),
    ],
)

if __name__ == "__main__":
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    before, after = figure.subplots(1, 2, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    triplot(mesh, axes=before)
    result = fdrom.minimize(problem)
    triplot(mesh, axes=after)
    before.set(title="the start", xlim=(-1.3, 1.3), ylim=(-1.1, 1.1))
    after.set_title("the stiffest section")
    figure.savefig("shaft.png", dpi=80)

    print(result.message, f"A disk has the rigidity {pi / 2:.5f}.")
    assert result.converged and abs(-result.objective / (pi / 2) - 1) < 1e-3
