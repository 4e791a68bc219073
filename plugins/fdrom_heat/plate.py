"""The heat plugin's mesh, equations and problem."""

import itertools
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

import fdrom
from fdrom_heat.options import COOLANT, HeatOptions

SIDE = 0.1  # m
THICKNESS = 5e-4  # m
STEFAN_BOLTZMANN = 5.670e-8  # W/(m² K⁴)
EMISSIVITY = 0.9
CHIP = 0.2  # of the side
# The lower left corner, as a share of the side, and the share of the power.
CHIPS = (((0.1, 0.15), 0.35), ((0.6, 0.1), 0.2), ((0.25, 0.65), 0.15), ((0.65, 0.55), 0.3))


def conductivity(temperature: Expr) -> Expr:
    """Silicon's: k = 148 (T / 300 K)^−1.3 W/(m K)"""
    return 148 * (temperature / 300) ** -1.3


def loss(temperature: Expr, cooling: Expr) -> Expr:
    """To the coolant and by radiation, in W/m²: h (T − T₀) + εσ (T⁴ − T₀⁴)"""
    return cooling * (temperature - COOLANT) + EMISSIVITY * STEFAN_BOLTZMANN * (temperature**4 - COOLANT**4)


def hats(position: Expr, count: int) -> list[Any]:
    """`count` piecewise linear functions that add up to one on [0, 1]."""
    return [fd.max_value(0, 1 - abs((count - 1) * position - fd.Constant(i))) for i in range(count)]


def problem(options: HeatOptions) -> fdrom.Problem:
    cells = 40 * 2**options.refine
    mesh = fd.SquareMesh(cells, cells, SIDE)
    space = fd.FunctionSpace(mesh, "CG", 1)
    by_cell = fd.FunctionSpace(mesh, "DG", 0)
    x, y = fd.SpatialCoordinate(mesh) / SIDE
    dx = fd.dx(degree=4)

    def covers(left: float, bottom: float) -> Expr:
        distance = fd.max_value(abs(x - fd.Constant(left + CHIP / 2)), abs(y - fd.Constant(bottom + CHIP / 2)))
        return fd.Function(by_cell).interpolate(fd.conditional(distance < CHIP / 2, 1 / (CHIP * SIDE) ** 2, 0))

    footprints = [covers(*corner) for corner, _ in CHIPS]
    source = fd.Function(by_cell).assign(
        sum(options.power * share * footprint for (_, share), footprint in zip(CHIPS, footprints, strict=True))
    )
    temperature = fd.Function(space, name="temperature").assign(COOLANT)
    test = fd.TestFunction(space)
    cooling = fd.Function(space, name="cooling").assign(1000.0)  # W/(m² K)
    conduction = THICKNESS * conductivity(temperature) * fd.inner(fd.grad(temperature), fd.grad(test))
    zones = [a * b for a, b in itertools.product(hats(x, options.zones), hats(y, options.zones))]
    return fdrom.Problem(
        (conduction + (loss(temperature, cooling) - source) * test) * dx,
        temperature,
        # Pumping power grows about as the cube of the heat transfer coefficient.
        objective=(cooling / 1000) ** 3 / SIDE**2 * dx,
        controls=[fdrom.Control(cooling, lower=10, upper=1e4, basis=zones or None, name="cooling")],
        constraints=[
            fdrom.Constraint(footprint * temperature * dx, upper=options.limit, name=f"chip {number} temperature")
            for number, footprint in enumerate(footprints, start=1)
        ],
    )
