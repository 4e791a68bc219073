"""The flow around the airfoil, and the integrals that a design can limit."""

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

import fdrom
from fdrom_euler import physics
from fdrom_euler.conditions import Condition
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
THICKNESS_WINDOW = 0.015  # chords; the deviation of the Gaussian that defines a thickness


class Forces(NamedTuple):
    drag: float
    lift: float


class Flow:
    """Forces are coefficients, for a unit chord. Numbers that vary are constants, so that new ones compile nothing.

    With `shocks`, the viscosity is size · (strength · sensor + background). The cells' sizes are those of the mesh as
    it stands now, so that no design gains by changing them. An `angle` takes the place of `alpha` in the forms.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        options: AirfoilOptions,
        condition: Condition | None = None,
        shocks: bool = False,
        angle: Expr | None = None,
    ) -> None:
        self.mesh = mesh
        self.options = options
        self.shocks = shocks
        self.solver_parameters = SOLVERS[options.solver]
        self.condition = condition = condition or options.conditions[0]
        degree = int(options.degree)
        space = fd.VectorFunctionSpace(mesh, "DG", degree, dim=4)
        rule = {"degree": 2 * degree + 1}
        self.dx = fd.dx(domain=mesh, **rule)
        self.wall = fd.ds(WALL, domain=mesh, **rule)
        self.mach = fd.Constant(condition.mach)
        self.alpha = fd.Constant(condition.alpha)
        self.outside = physics.stream_at(self.mach, self.alpha if angle is None else angle)
        normal = fd.FacetNormal(mesh)
        self.state = fd.Function(space, name=condition.named("flow"))
        test = fd.TestFunction(space)
        self.reset()
        measures = (self.dx, fd.dS(**rule), self.wall, fd.ds(FAR, **rule))
        self.residual = physics.residual(self.state, test, normal, self.outside, *measures)
        self.strength = fd.Constant(1.0)
        self.background = fd.Constant(0.0)
        if shocks:
            size = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            size.interpolate(fd.sqrt(abs(fd.JacobianDeterminant(mesh))) / fd.Constant(degree))
            viscosity = size * (self.strength * physics.shock_sensor(self.state, size) + self.background)
            self.residual += physics.diffusion(self.state, test, viscosity, self.dx)

        load = physics.pressure_coefficient(physics.wall_pressure(self.state, normal), self.outside)
        along = physics.velocity(self.outside) / self.mach
        x, y = fd.SpatialCoordinate(mesh)
        self.drag = load * fd.dot(normal, along) * self.wall
        self.lift = load * fd.dot(normal, fd.perp(along)) * self.wall
        self.moment = load * (y * normal[0] - (x - 0.25) * normal[1]) * self.wall
        self.area = -y * normal[1] * self.wall

    def reset(self) -> None:
        self.state.dat.data[:] = physics.free_stream(float(self.mach), float(self.alpha))

    def pressure(self, state: Expr) -> Expr:
        return physics.pressure_coefficient(physics.pressure(state), self.outside)

    def thickness(self, station: float) -> ufl.Form:
        """The mean thickness in a narrow Gaussian window; a point value would be no integral."""
        x, y = fd.SpatialCoordinate(self.mesh)
        normal = fd.FacetNormal(self.mesh)
        weight = fd.exp(-(((x - fd.Constant(station)) / THICKNESS_WINDOW) ** 2) / 2) / (
            THICKNESS_WINDOW * np.sqrt(2 * np.pi)
        )
        return -weight * y * normal[1] * fd.ds(WALL, degree=15)

    def mismatch(self, wanted: fd.Function) -> ufl.Form:
        if self.options.match == "pressure":
            return (self.pressure(self.state) - self.pressure(wanted)) ** 2 / 2 * self.wall
        return fd.inner(self.state - wanted, self.state - wanted) / 2 * self.dx

    def problem(
        self,
        objective: ufl.Form | fdrom.Functional,
        controls: list[fdrom.Control],
        constraints: list[fdrom.Constraint],
        scenarios: fdrom.Scenarios | None = None,
    ) -> fdrom.Problem:
        return fdrom.Problem(
            self.residual,
            self.state,
            objective=objective,
            controls=controls,
            constraints=constraints,
            solver_parameters=self.solver_parameters,
            scenarios=scenarios,
        )

    @cached_property
    def _analysis(self) -> fdrom.Problem:
        return self.problem(self.drag, [fdrom.Control(self.alpha)], [fdrom.Constraint(self.lift, lower=0)])

    def solve(self) -> Forces:
        """On the mesh as it stands, from the present state."""
        return Forces(*map(float, fdrom.solve(self._analysis, cross_check=False)))

    @property
    def advice(self) -> str:
        if self.shocks:
            return "It may have no steady solution. Lower mach or alpha, or ask for less lift."
        return "It may have a shock or a sharp suction peak. Lower mach or alpha, or try shocks=true or refine=1."
