"""The bracket plugin's mesh, equations and problem."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

import fdrom
from fdrom_elastic.options import BracketOptions

LENGTH = 0.12  # m
SIDE = 0.04  # m
YOUNG = 1e7  # Pa
POISSON = 0.3
# The boundary's markers.
CLAMPED = 1
LOADED = 2
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_max_it": 500,
    "pc_type": "gamg",
    "mg_levels_pc_type": "pbjacobi",
}


def stress(displacement: Expr) -> Expr:
    """The first Piola stress of a compressible neo-Hookean solid: P = μ (F − F⁻ᵀ) + λ ln(det F) F⁻ᵀ"""
    shear = YOUNG / (2 * (1 + POISSON))
    lame = YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
    deformation = fd.Identity(3) + fd.grad(displacement)
    return shear * deformation + (lame * fd.ln(fd.det(deformation)) - shear) * fd.inv(deformation).T


def rigid_motions(space: fd.functionspaceimpl.WithGeometry) -> fd.VectorSpaceBasis:
    """What multigrid needs to know of elasticity."""
    x = fd.SpatialCoordinate(space.mesh())
    shifts = [fd.Constant(axis) for axis in np.eye(len(x))]
    turns = [fd.perp(x)] if len(x) == 2 else [fd.cross(axis, x) for axis in shifts]
    basis = fd.VectorSpaceBasis([fd.Function(space).interpolate(motion) for motion in shifts + turns])
    basis.orthonormalize()
    return basis


def problem(options: BracketOptions) -> fdrom.Problem:
    cells = 8 * 2**options.refine
    mesh = fd.BoxMesh(3 * cells, cells, cells, LENGTH, SIDE, SIDE)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    dx = fd.dx(domain=mesh, degree=1)
    end = fd.ds(LOADED)
    displacement = fd.Function(space, name="displacement")
    test = fd.TestFunction(space)
    traction = fd.Constant([0, 0, -options.load / SIDE**2])
    # The box stops short of the loaded end, which so keeps its size and its load.
    profile = fdrom.free_form_box(mesh, (0, 0, 0), (23 / 24 * LENGTH, SIDE, SIDE), (options.stations, 1, 2), axes=[2])
    return fdrom.Problem(
        fd.inner(stress(displacement), fd.grad(test)) * dx - fd.inner(traction, test) * end,
        displacement,
        bcs=[fd.DirichletBC(space, 0, CLAMPED)],
        objective=fd.inner(traction, displacement) * end,
        controls=[fdrom.ShapeControl(mesh, profile, lower=-0.4 * SIDE, upper=0.4 * SIDE)],
        constraints=[fdrom.Constraint(1 / (LENGTH * SIDE**2) * dx, upper=options.volume, name="volume")],
        solver_parameters=MULTIGRID if options.solver == "iterative" else None,
        near_nullspace=rigid_motions(space),
    )
