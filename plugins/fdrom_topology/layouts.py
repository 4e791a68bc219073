"""The topology plugin's meshes, equations and problems."""

import math
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.core.expr import Expr

import fdrom
from fdrom_elastic.solid import MULTIGRID, rigid_motions
from fdrom_topology.options import TopologyOptions
from fdrom_topology.pictures import design_picture

VOID = 1e-3  # the void's stiffness or conductivity, over the material's; zero would make the matrix singular
POISSON = 0.3
# The boundary's markers.
LEFT = 1
RIGHT = 2
USUAL_CELLS = {"cantilever": 40, "cantilever3d": 12, "heat_sink": 80}
MOST_CELLS = 5_000_000


class Physics(NamedTuple):
    """The energy's bilinear density for solid material, the load's work on a field, and where the state is zero."""

    space: fd.functionspaceimpl.WithGeometry
    name: str
    energy: Callable[[Expr, Expr], Expr]
    work: Callable[[Expr], ufl.Form]
    condition: fd.DirichletBC
    near_nullspace: fd.VectorSpaceBasis | None = None


def interpolated(density: Expr, penalty: float) -> Expr:
    """SIMP: void + (1 − void) ρᵖ. The power makes a density between 0 and 1 a poor use of material."""
    power = density ** int(penalty) if penalty == int(penalty) else fd.max_value(density, 1e-12) ** penalty
    return VOID + (1 - VOID) * power


def elasticity(u: Expr, v: Expr) -> Expr:
    """2μ ε(u) : ε(v) + λ div u div v, for a Young's modulus of one. In 2D, plane stress."""
    lame = POISSON / (1 - POISSON**2) if len(u) == 2 else POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
    return fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) / (1 + POISSON) + lame * fd.div(u) * fd.div(v)


def cantilever(mesh: fd.MeshGeometry) -> Physics:
    """It is clamped on the left. A unit force pulls down on the right face, mostly near its lower edge."""
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    height = fd.SpatialCoordinate(mesh)[mesh.geometric_dimension - 1]
    traction = fd.exp(-((height / 0.1) ** 2)) / (0.05 * math.sqrt(math.pi))
    face = fd.ds(RIGHT, degree=4)
    clamp = fd.DirichletBC(space, 0, LEFT)
    return Physics(
        space, "displacement", elasticity, lambda v: -traction * v[len(v) - 1] * face, clamp, rigid_motions(space)
    )


def heat_sink(mesh: fd.MeshGeometry) -> Physics:
    """A square is heated evenly, and cooled through the middle fifth of its left side."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    cooled = fd.DirichletBC(space, 0, LEFT)
    heights = mesh.coordinates.dat.data_ro_with_halos[:, 1]
    cooled.nodes = cooled.nodes[abs(heights[cooled.nodes] - 0.5) < 0.1 + 1e-9]
    return Physics(space, "temperature", lambda u, v: fd.inner(fd.grad(u), fd.grad(v)), lambda v: v * fd.dx, cooled)


def mesh_of(options: TopologyOptions) -> fd.MeshGeometry:
    cells = options.cells or USUAL_CELLS[options.case]
    if options.case == "heat_sink":
        return fd.UnitSquareMesh(*[cells + cells % 2] * 2, quadrilateral=True)  # with a node at the side's middle
    if options.case == "cantilever":
        return fd.RectangleMesh(2 * cells, cells, 2, 1, quadrilateral=True)
    if (count := 12 * cells**3) > MOST_CELLS:
        raise fdrom.InputError(f"cells={cells} gives {count:,} tetrahedra, and the most is {MOST_CELLS:,}")
    return fd.BoxMesh(2 * cells, cells, cells, 2, 1, 1)


def study(options: TopologyOptions) -> fdrom.Study:
    mesh = mesh_of(options)
    physics = (heat_sink if options.case == "heat_sink" else cantilever)(mesh)
    dx = fd.dx(degree=3)
    design = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="design").assign(options.volume)
    smoothing = fdrom.helmholtz_filter(design, options.radius)
    sharpness = fd.Constant(1.0)
    density = fdrom.smooth_projection(smoothing.state, sharpness) if options.sharpness else smoothing.state
    # The filter keeps the volume, so only a projection needs the constraint to look through it.
    material = (density if options.sharpness else design) * fd.Constant(1 / fd.assemble(1 * fd.dx(mesh))) * dx
    state = fd.Function(physics.space, name=physics.name)
    test = fd.TestFunction(physics.space)
    is_iterative = options.solver == "iterative" or (options.solver is None and mesh.geometric_dimension == 3)
    balance = fdrom.Equation(
        interpolated(density, options.penalty) * physics.energy(state, test) * dx - physics.work(test),
        state,
        bcs=physics.condition,
        solver_parameters=MULTIGRID if is_iterative else None,
        near_nullspace=physics.near_nullspace,
    )
    problem = fdrom.Problem(
        [smoothing, balance],
        objective=physics.work(state),
        controls=fdrom.Control(design, lower=0, upper=1, name="design"),
        constraints=fdrom.Constraint(material, upper=options.volume, name="volume"),
        continuation={sharpness: doublings(options.sharpness)} if options.sharpness else None,
    )
    return fdrom.Study(problem, lambda: {"design.png": design_picture(density, mesh)})


def doublings(last: float) -> list[float]:
    """From about one."""
    return [last / 2**halvings for halvings in range(max(0, round(math.log2(last))), -1, -1)]
