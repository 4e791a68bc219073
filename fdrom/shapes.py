"""Displacements for a `ShapeControl`, on any mesh."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdrom.arrays import Array
from fdrom.errors import InputError
from fdrom.parallel import largest

DIRECT_LIMIT = {1: math.inf, 2: 2e6, 3: 3e4}  # unknowns up to which LU beats multigrid, by dimension
NEW_SHARE = 0.05  # a polynomial with less than this that is new on the boundary gives no mode


@no_annotations
def boundary_modes(mesh: Any, boundary: Any, count: int, *, fixed: Any = None) -> list[Any]:
    """The `count` smoothest motions of `boundary` along its normal, each of largest size one, extended by elasticity.

    They are polynomials in the coordinates, orthogonal on the boundary: Fourier modes on a circle, Legendre's on a
    line. They fade toward the `fixed` boundaries, which are by default all other marked ones.
    """
    moving, held = _boundaries(mesh, boundary, fixed)
    if not isinstance(count, int) or count < 1:
        raise InputError(f"count must be a whole number of modes, at least 1, not {count!r}")
    surface, vertices = _surface(mesh, moving), fd.VectorFunctionSpace(mesh, "CG", 1)
    normal = fd.Function(vertices)
    sums = fd.assemble(fd.inner(fd.FacetNormal(mesh), fd.TestFunction(vertices)) * surface).dat.data_ro
    sums = sums.reshape(len(sums), mesh.geometric_dimension)
    normal.dat.data[:] = (sums / (np.linalg.norm(sums, axis=1)[:, None] + 1e-300)).reshape(normal.dat.data_ro.shape)
    taper, modes = _taper(mesh, surface, held), []
    for height in _polynomials(mesh, moving, count):
        mode = fd.Function(mesh.coordinates.function_space()).interpolate(height * taper * normal)
        nodes = fd.DirichletBC(mode.function_space(), 0, moving).nodes
        sizes = np.linalg.norm(mode.dat.data_ro_with_halos[nodes].reshape(-1, mesh.geometric_dimension), axis=1)
        modes.append(mode.assign(mode / largest(mesh.comm, sizes)))
    return extend_by_elasticity(mesh, moving, modes, fixed=held)


@no_annotations
def extend_by_elasticity(
    mesh: Any, boundary: Any, motions: Iterable[Any], *, fixed: Any = None, space: Any = None
) -> list[Any]:
    """For each motion of `boundary` (a function or an expression), a displacement of the whole mesh.

    Small cells are stiffer, so that they keep their shape. The `fixed` boundaries, by default all other marked ones,
    stay in place. The displacements are in `space`, by default that of the coordinates.
    """
    moving, held = _boundaries(mesh, boundary, fixed)
    space = space or mesh.coordinates.function_space()
    trial, test, data, solution = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.Function(space),
        fd.Function(space),
    )
    stiffness = 1 / abs(fd.JacobianDeterminant(mesh))
    work = 2 * fd.inner(fd.sym(fd.grad(trial)), fd.sym(fd.grad(test))) + fd.div(trial) * fd.div(test)
    degree = 2 * int(np.max(space.ufl_element().degree()))
    conditions = [fd.DirichletBC(space, data, moving), *(fd.DirichletBC(space, 0, name) for name in held)]
    problem = fd.LinearVariationalProblem(
        stiffness * work * fd.dx(degree=degree),
        fd.Cofunction(space.dual()),
        solution,
        conditions,
        constant_jacobian=True,
    )
    solver, extended = fd.LinearVariationalSolver(problem, solver_parameters=_solver(space)), []
    for motion in motions:
        if getattr(motion, "ufl_shape", None) != data.ufl_shape:
            raise InputError(f"each motion must be a function or an expression of shape {data.ufl_shape}")
        data.interpolate(motion)
        solution.assign(0)
        solver.solve()
        extended.append(solution.copy(deepcopy=True))
    return extended


@no_annotations
def free_form_box(
    mesh: Any,
    lower: Sequence[float],
    upper: Sequence[float],
    points: Sequence[int],
    *,
    axes: Sequence[int] | None = None,
) -> list[Any]:
    """A free-form deformation: one displacement for each point of a lattice in a box, along each of `axes`.

    `points` counts the moving points along each axis. A face of the box that cuts the mesh gets a further layer of
    points, which stay in place, so that the mesh does not tear.
    """
    dimension = mesh.geometric_dimension
    axes = list(range(dimension) if axes is None else axes)
    if not len(lower) == len(upper) == len(points) == dimension or not set(axes) <= set(range(dimension)):
        raise InputError(f"lower, upper and points need {dimension} entries each, and axes must be below {dimension}")
    if min(points) < 1 or not np.all(np.less(lower, upper)):
        raise InputError("the box needs lower < upper, and at least one point along each axis")
    x = mesh.coordinates.dat.data_ro.reshape(-1, dimension)
    local = (x - lower) / np.subtract(upper, lower)
    least, most = _extent(mesh.comm, local)
    inside, factors = ((local >= -1e-9) & (local <= 1 + 1e-9)).all(axis=1), []
    for t, count, cut_below, cut_above in zip(
        np.clip(local, 0, 1).T, points, least < -1e-9, most > 1 + 1e-9, strict=True
    ):
        degree = count - 1 + int(cut_below) + int(cut_above)
        factors.append([math.comb(degree, i) * t**i * (1 - t) ** (degree - i) for i in np.arange(count) + cut_below])
    displacements = []
    for parts, axis in itertools.product(itertools.product(*factors), axes):
        weights = inside * np.prod(parts, axis=0)
        if not largest(mesh.comm, weights):
            raise InputError("a point of the lattice moves no node; is the box on the mesh?")
        displacements.append(fd.Function(mesh.coordinates.function_space()))
        displacements[-1].dat.data.reshape(-1, dimension)[:, axis] = weights
    return displacements


def _extent(comm: Any, points: Array) -> tuple[Array, Array]:
    ends = comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))
    return np.min([least for least, _ in ends], axis=0), np.max([most for _, most in ends], axis=0)


def _boundaries(mesh: Any, boundary: Any, fixed: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    marked: list[Any] = sorted(
        {int(m) for own in mesh.comm.allgather(mesh.exterior_facets.unique_markers) for m in own}
    )
    marked += ["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else []
    moving, held = (tuple(names) if isinstance(names, list | tuple) else (names,) for names in (boundary, fixed))
    held = tuple(name for name in marked if name not in moving) if fixed is None else held
    if not moving or not set(moving + held) <= set(marked):
        raise InputError(f"the mesh's boundaries are {marked}, so it lacks one of {list(moving + held)}")
    return moving, held


def _surface(mesh: Any, names: tuple[Any, ...]) -> Any:
    ends, sides = {"bottom": fd.ds_b, "top": fd.ds_t}, fd.ds_v if mesh.extruded else fd.ds
    measures = [ends[name](domain=mesh) if name in ends else sides(name, domain=mesh) for name in names]
    return sum(measures[1:], measures[0])


def _solver(space: Any) -> dict[str, Any]:
    if space.dim() <= DIRECT_LIMIT[space.mesh().topological_dimension]:
        return {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
    return {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-11, "pc_type": "gamg"}


def _taper(mesh: Any, surface: Any, held: tuple[Any, ...]) -> Any:
    """A membrane's sag under even load: zero where the surface meets a fixed one, and constant if it meets none."""
    space, normal = fd.FunctionSpace(mesh, "CG", 1), fd.FacetNormal(mesh)
    trial, test, sag = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    conditions = [fd.DirichletBC(space, 0, name) for name in held]
    weights = fd.assemble(test * surface).dat.data_ro_with_halos
    if not max((largest(mesh.comm, weights[condition.nodes]) for condition in conditions), default=0):
        return sag.assign(1)
    along = fd.Identity(mesh.geometric_dimension) - fd.outer(normal, normal)
    size = fd.assemble(1 * fd.dx(domain=mesh)) ** (1 / mesh.topological_dimension)
    weak_bulk = fd.Constant(1e-3 / size) * fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
    stiffness = fd.inner(along * fd.grad(trial), fd.grad(test)) * surface + weak_bulk
    fd.solve(stiffness == test * surface, sag, conditions, solver_parameters=_solver(space))
    return sag


def _polynomials(mesh: Any, moving: tuple[Any, ...], count: int) -> list[Any]:
    """Arnoldi's process: multiply each polynomial so far by each coordinate, and keep what is new on the surface."""
    space = mesh.coordinates.function_space().sub(0).collapse()
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    nodes = fd.DirichletBC(space, 0, moving).nodes
    weights = np.zeros(len(x))
    weights[nodes[nodes < len(x)]] = 1.0
    least, most = _extent(mesh.comm, x[weights > 0])
    local = (x - (least + most) / 2) / (most - least).max() * 2

    def product(a: Array, b: Array) -> float:
        return float(mesh.comm.allreduce(np.sum(weights * a * b)))

    found = [weights / math.sqrt(product(weights, weights))]
    for known in found:
        for coordinate in local.T if len(found) < count else ():
            candidate = coordinate * known
            for other in found * 2:
                candidate = candidate - product(candidate, other) * other
            if (size := math.sqrt(product(candidate, candidate))) > NEW_SHARE:
                found.append(candidate / size)
    if len(found) < count:
        raise InputError(f"the boundary has too few nodes for {count} modes; it carries {len(found)}")
    functions = [fd.Function(space) for _ in range(count)]
    for function, values in zip(functions, found, strict=False):
        function.dat.data_wo[:] = values
    return functions
