"""Displacements for a `ShapeControl`, on any mesh."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from fdrom.backend.spaces import owned_nodes
from fdrom.base import Array, InputError, largest
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF, TINY
from fdrom.statement.auxiliary_solvers import OWN_SOLVES
from fdrom.statement.shape.periodic import continuous_vectors, has_seams, periodic_axes
from fdrom.statement.shape.tolerances import SHAPES
from fdrom.statement.spaces import Space, is_broken
from fdrom.statement.surfaces import Boundary, Markers, extent, is_inside, moving_and_held, over_facets, surface_of


@no_annotations
def boundary_modes(
    mesh: fd.MeshGeometry, boundary: Boundary, count: int, *, fixed: Boundary | None = None
) -> list[fd.Function]:
    """The `count` smoothest motions of `boundary` along its normal, each of largest size one, extended by elasticity.

    They are polynomials in the coordinates, orthogonal on the boundary: Fourier modes on a circle, Legendre's on a
    line, and Fourier modes along a periodic direction. They fade toward the `fixed` boundaries, which are by default
    all other marked ones. A marker on inner facets may be fixed, but cannot move, as it has no outward normal.
    """
    moving, held = moving_and_held(mesh, boundary, fixed)
    if inside := [name for name in moving if is_inside(mesh, name)]:
        raise InputError(
            f"the marker {inside[0]} is on inner facets, which have no outward normal for the modes to follow; move it"
            " with a FreeShape, or give its motions to extend_by_elasticity"
        )
    if not isinstance(count, int) or count < 1:
        raise InputError(f"count must be a whole number of modes, at least 1, not {count!r}")
    surface = surface_of(mesh, moving)
    vertices = fd.VectorFunctionSpace(mesh, "CG", 1)
    normal = fd.Function(vertices)
    sums = fd.assemble(fd.inner(fd.FacetNormal(mesh), fd.TestFunction(vertices)) * surface).dat.data_ro
    sums = sums.reshape(len(sums), mesh.geometric_dimension)
    normal.dat.data[:] = (sums / (np.linalg.norm(sums, axis=1)[:, None] + TINY)).reshape(normal.dat.data_ro.shape)
    taper = _taper(mesh, surface, held)
    modes = []
    for height in _polynomials(mesh, moving, count):
        mode = fd.Function(continuous_vectors(mesh)).interpolate(height * taper * normal)
        nodes = fd.DirichletBC(mode.function_space(), 0, moving).nodes
        sizes = np.linalg.norm(mode.dat.data_ro_with_halos[nodes].reshape(-1, mesh.geometric_dimension), axis=1)
        modes.append(mode.assign(mode / largest(mesh.comm, sizes)))
    return extend_by_elasticity(mesh, moving, modes, fixed=held)


@no_annotations
def extend_by_elasticity(
    mesh: fd.MeshGeometry,
    boundary: Boundary,
    motions: Iterable[Expr],
    *,
    fixed: Boundary | None = None,
    space: Space = None,
) -> list[fd.Function]:
    """For each motion of `boundary` (a function or an expression), a displacement of the whole mesh.

    Small cells are stiffer, so that they keep their shape. The `fixed` boundaries, by default all other marked ones,
    stay in place. Either may be a marker on inner facets. The displacements are in `space`, by default that of the
    coordinates.
    """
    moving, held = moving_and_held(mesh, boundary, fixed)
    target = space or mesh.coordinates.function_space()
    space = continuous_vectors(mesh) if is_broken(target) and has_seams(mesh) else target
    data = fd.Function(space)
    solution = fd.Function(space)
    conditions = [fd.DirichletBC(space, data, moving), *(fd.DirichletBC(space, 0, name) for name in held)]
    form = mesh_stiffness(space)
    no_load = fd.Cofunction(space.dual())
    problem = fd.LinearVariationalProblem(form, no_load, solution, conditions, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=_solver(space))
    extended = []
    for motion in motions:
        if getattr(motion, "ufl_shape", None) != data.ufl_shape:
            raise InputError(f"each motion must be a function or an expression of shape {data.ufl_shape}")
        data.interpolate(motion)
        if space is not target:
            _check_periodic(fd.Function(target).interpolate(motion), data, moving)
        solution.assign(0)
        solver.solve()
        extended.append(solution.copy(deepcopy=True) if space is target else fd.Function(target).interpolate(solution))
    return extended


def mesh_stiffness(space: Space, anchoring: Expr | None = None) -> ufl.Form:
    """The mesh as an elastic body whose small cells are stiffer. `anchoring` ties each point to its place."""
    trial = fd.TrialFunction(space)
    test = fd.TestFunction(space)
    work = 2 * fd.inner(fd.sym(fd.grad(trial)), fd.sym(fd.grad(test))) + fd.div(trial) * fd.div(test)
    work += 0 if anchoring is None else anchoring * fd.inner(trial, test)
    stiffness = 1 / abs(fd.JacobianDeterminant(space.mesh()))
    return stiffness * work * fd.dx(degree=2 * int(np.max(space.ufl_element().degree())))


def _check_periodic(motion: Expr, continuous: fd.Function, moving: Markers) -> None:
    mesh = continuous.function_space().mesh()
    gap, size = (fd.assemble(over_facets(fd.inner(f, f), mesh, moving)) for f in (motion - continuous, motion))
    if gap > HALF_PRECISION**2 * size:
        raise InputError("the mesh is periodic, so each motion must be the same at both ends of the boundary")


@no_annotations
def free_form_box(
    mesh: fd.MeshGeometry,
    lower: Sequence[float],
    upper: Sequence[float],
    points: Sequence[int],
    *,
    axes: Sequence[int] | None = None,
) -> list[fd.Function]:
    """A free-form deformation: one displacement for each point of a lattice in a box, along each of `axes`.

    `points` counts the moving points along each axis. A face of the box that cuts the mesh gets a further layer of
    points, which stay in place, so that the mesh does not tear. So does a face at the seam of a periodic mesh, unless
    the box spans the whole period; then the lattice is periodic too.
    """
    dimension = mesh.geometric_dimension
    axes = list(range(dimension) if axes is None else axes)
    if not len(lower) == len(upper) == len(points) == dimension or not set(axes) <= set(range(dimension)):
        raise InputError(f"lower, upper and points need {dimension} entries each, and axes must be below {dimension}")
    if min(points) < 1 or not np.all(np.less(lower, upper)):
        raise InputError("the box needs lower < upper, and at least one point along each axis")
    x = mesh.coordinates.dat.data_ro.reshape(-1, dimension)
    is_periodic = periodic_axes(mesh)
    first, last = extent(mesh.comm, x)
    low, high = np.where(is_periodic, [np.maximum(lower, first), np.minimum(upper, last)], [lower, upper])
    if not (low < high).all():
        raise InputError("a point of the lattice moves no node; is the box on the mesh?")
    local = (x - low) / (high - low)
    least, most = extent(mesh.comm, local)
    inside = ((local >= -HALF_PRECISION) & (local <= 1 + HALF_PRECISION)).all(axis=1)
    along_axes = zip(
        np.clip(local, 0, 1).T, points, least < -HALF_PRECISION, most > 1 + HALF_PRECISION, is_periodic, strict=True
    )
    factors = [_lattice_weights(*axis) for axis in along_axes]
    displacements = []
    for parts, axis in itertools.product(itertools.product(*factors), axes):
        weights = inside * np.prod(parts, axis=0)
        if not largest(mesh.comm, weights):
            raise InputError("a point of the lattice moves no node; is the box on the mesh?")
        displacements.append(fd.Function(mesh.coordinates.function_space()))
        displacements[-1].dat.data.reshape(-1, dimension)[:, axis] = weights
    return displacements


def _lattice_weights(t: Array, count: int, cut_below: bool, cut_above: bool, is_periodic: bool) -> list[Array]:
    """Along one axis, how much each point moves the nodes at t between 0 and 1."""
    if is_periodic and not (cut_below or cut_above):
        bumps = [np.cos(np.pi * (t - i / count)) ** (2 * (count // 2)) for i in range(count)]
        return [bump / sum(bumps) for bump in bumps]
    below = int(cut_below or is_periodic)
    above = int(cut_above or is_periodic)
    degree = count - 1 + below + above
    return [math.comb(degree, i) * t**i * (1 - t) ** (degree - i) for i in range(below, below + count)]


def _solver(space: Space) -> dict[str, Any]:
    if OWN_SOLVES.is_direct(space.dim(), space.mesh().topological_dimension):
        return {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
    return {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": ROUND_OFF, "pc_type": "gamg"}


def _taper(mesh: fd.MeshGeometry, surface: ufl.Measure, held: Markers) -> fd.Function:
    """A membrane's sag under even load: zero where the surface meets a fixed one, and constant if it meets none."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    normal = fd.FacetNormal(mesh)
    trial = fd.TrialFunction(space)
    test = fd.TestFunction(space)
    sag = fd.Function(space)
    conditions = [fd.DirichletBC(space, 0, name) for name in held]
    weights = fd.assemble(test * surface).dat.data_ro_with_halos
    if not max((largest(mesh.comm, weights[condition.nodes]) for condition in conditions), default=0):
        return sag.assign(1)
    along = fd.Identity(mesh.geometric_dimension) - fd.outer(normal, normal)
    size = fd.assemble(1 * fd.dx(domain=mesh)) ** (1 / mesh.topological_dimension)
    weak_bulk = fd.Constant(SHAPES.weak_bulk / size) * fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
    stiffness = fd.inner(along * fd.grad(trial), fd.grad(test)) * surface + weak_bulk
    fd.solve(stiffness == test * surface, sag, conditions, solver_parameters=_solver(space))
    return sag


def _coordinates_along(mesh: fd.MeshGeometry, moving: Markers, on_surface: Array) -> list[Array]:
    """Each between −1 and 1 on the surface. One that wraps around there gives way to its cosine and sine."""
    dimension = mesh.geometric_dimension
    own = mesh.coordinates
    joined = fd.Function(continuous_vectors(mesh)).interpolate(own) if has_seams(mesh) else own
    x = joined.dat.data_ro.reshape(-1, dimension)
    wraps = periodic_axes(mesh)
    first, last = extent(mesh.comm, own.dat.data_ro.reshape(-1, dimension))
    for axis in np.flatnonzero(wraps):
        jumps = fd.assemble((joined[int(axis)] - own[int(axis)]) ** 2 * surface_of(mesh, moving))
        wraps[axis] = jumps > HALF_PRECISION**2 * (last - first)[axis] ** 2 * fd.assemble(1 * surface_of(mesh, moving))
    least, most = extent(mesh.comm, x[on_surface])
    local = (x - (least + most) / 2) / (most - least).max() * 2
    angles = (2 * np.pi * (x - first)[:, wraps] / (last - first)[wraps]).T
    return [*local.T[~wraps], *(wave(angle) for angle in angles for wave in (np.cos, np.sin))]


def _polynomials(mesh: fd.MeshGeometry, moving: Markers, count: int) -> list[fd.Function]:
    """Arnoldi's process: multiply each polynomial so far by each coordinate, and keep what is new on the surface."""
    space = continuous_vectors(mesh).sub(0).collapse()
    nodes = fd.DirichletBC(space, 0, moving).nodes
    weights = np.zeros(owned_nodes(space))
    weights[nodes[nodes < len(weights)]] = 1.0
    coordinates = _coordinates_along(mesh, moving, weights > 0)

    def product(a: Array, b: Array) -> float:
        return float(mesh.comm.allreduce(np.sum(weights * a * b)))

    found = [weights / math.sqrt(product(weights, weights))]
    for known in found:
        for coordinate in coordinates if len(found) < count else ():
            candidate = coordinate * known
            for other in found * 2:
                candidate = candidate - product(candidate, other) * other
            if (size := math.sqrt(product(candidate, candidate))) > SHAPES.new_mode:
                found.append(candidate / size)
    if len(found) < count:
        raise InputError(f"the boundary has too few nodes for {count} modes; it carries {len(found)}")
    functions = [fd.Function(space) for _ in range(count)]
    for function, values in zip(functions, found, strict=False):
        function.dat.data_wo[:] = values
    return functions
