"""The flow around the airfoil, and the integrals that a design can limit."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

import fdrom
from fdrom_euler import physics
from fdrom_euler.domain import FAR, WALL
from fdrom_euler.options import AirfoilOptions

SOLVERS: dict[str, dict[str, Any]] = {
    "direct": {},
    "iterative": {
        "mat_type": "baij",
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "ksp_max_it": 2000,
        "ksp_pc_side": "right",
        "pc_type": "asm",
        "sub_pc_type": "ilu",
        "sub_pc_factor_levels": 1,
        "sub_pc_factor_mat_ordering_type": "rcm",
    },
}
THICKNESS_WINDOW = 0.015  # chords


class Flow:
    """Forces are coefficients, for a unit chord. Numbers that vary are constants, so that new ones compile nothing."""

    def __init__(self, mesh: fd.MeshGeometry, options: AirfoilOptions) -> None:
        self.mesh, self.options = mesh, options
        space, rule = fd.VectorFunctionSpace(mesh, "DG", options.degree, dim=4), {"degree": 2 * options.degree + 1}
        self.dx, self.wall = fd.dx(domain=mesh, **rule), fd.ds(WALL, domain=mesh, **rule)
        self.outside, normal = fd.Constant(physics.free_stream(options.mach, options.alpha)), fd.FacetNormal(mesh)
        self.state = fd.Function(space, name="flow")
        self.reset()
        measures = (self.dx, fd.dS(**rule), self.wall, fd.ds(FAR, **rule))
        self.residual = physics.residual(self.state, fd.TestFunction(space), normal, self.outside, *measures)

        load = physics.pressure_coefficient(physics.wall_pressure(self.state, normal), self.outside)
        angle, (x, y) = np.radians(options.alpha), fd.SpatialCoordinate(mesh)
        self.drag = load * fd.dot(normal, fd.Constant([np.cos(angle), np.sin(angle)])) * self.wall
        self.lift = load * fd.dot(normal, fd.Constant([-np.sin(angle), np.cos(angle)])) * self.wall
        self.moment = load * (y * normal[0] - (x - 0.25) * normal[1]) * self.wall
        self.area = -y * normal[1] * self.wall

    def reset(self) -> None:
        self.state.dat.data[:] = self.outside.values()

    def pressure(self, state: Expr) -> Expr:
        return physics.pressure_coefficient(physics.pressure(state), self.outside)

    def thickness(self, station: float) -> ufl.Form:
        """The mean thickness in a narrow Gaussian window; a point value would be no integral."""
        (x, y), normal = fd.SpatialCoordinate(self.mesh), fd.FacetNormal(self.mesh)
        weight = fd.exp(-(((x - fd.Constant(station)) / THICKNESS_WINDOW) ** 2) / 2) / (
            THICKNESS_WINDOW * np.sqrt(2 * np.pi)
        )
        return -weight * y * normal[1] * fd.ds(WALL, degree=15)

    def problem(
        self, objective: ufl.Form, displacements: list[fd.Function], constraints: list[fdrom.Constraint]
    ) -> fdrom.Problem:
        return fdrom.Problem(
            self.residual,
            self.state,
            objective=objective,
            controls=[fdrom.ShapeControl(self.mesh, displacements)],
            constraints=constraints,
            solver_parameters=SOLVERS[self.options.solver],
        )

    def solve(self, displacements: list[fd.Function], name: str) -> tuple[float, float]:
        """Solve on the mesh as it stands, for the drag and the lift."""
        problem = self.problem(self.drag, displacements, [fdrom.Constraint(self.lift, lower=0)])
        try:
            drag, lift = fdrom.solve(problem)
        except fdrom.SolveError as error:
            raise fdrom.SolveError(f"the flow around {name} cannot be solved. {self.advice}") from error
        return drag, lift

    @property
    def advice(self) -> str:
        return (
            f"At Mach {self.options.mach:g} and {self.options.alpha:g}° it may have a shock or a sharp suction peak,"
            " and this solver has no limiter. Lower mach or alpha, or try degree=1, refine=1 or another airfoil."
        )
