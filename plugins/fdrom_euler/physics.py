"""The compressible Euler equations by discontinuous Galerkin. The state is (ρ, ρv₁, ρv₂, ρE)."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl import as_vector, dot, grad, inner, sqrt
from ufl.core.expr import Expr

from fdrom.arrays import Array

GAMMA = 1.4  # air's ratio of specific heats


@dataclass(frozen=True)
class ShockSensor:
    onset: float = 0.03  # a cell's compression, −size · div v, below which the flow counts as smooth
    rounding: float = 0.02  # the width of the rounded maximum, so that Newton's method has derivatives
    least_mach: float = 0.7  # no shock stands in slower flow, so the sensor fades out there


SENSOR = ShockSensor()


def free_stream(mach: float, alpha: float) -> Array:
    """At unit density and speed of sound; `alpha` is in degrees."""
    angle = np.radians(alpha)
    return np.array([1.0, mach * np.cos(angle), mach * np.sin(angle), 1 / (GAMMA * (GAMMA - 1)) + mach**2 / 2])


def stream_at(mach: Expr, alpha: Expr) -> Expr:
    """`free_stream`, for constants that may be controls."""
    angle = alpha * np.pi / 180
    return as_vector([1.0, mach * ufl.cos(angle), mach * ufl.sin(angle), 1 / (GAMMA * (GAMMA - 1)) + mach**2 / 2])


def velocity(state: Expr) -> Expr:
    return as_vector([state[1], state[2]]) / state[0]


def pressure(state: Expr) -> Expr:
    """p = (γ − 1)(ρE − ρ|v|²/2)"""
    return (GAMMA - 1) * (state[3] - (state[1] * state[1] + state[2] * state[2]) / (2 * state[0]))


def mach_number(state: Expr) -> Expr:
    return sqrt(mach_squared(state))


def mach_squared(state: Expr) -> Expr:
    """|v|² / c², with c² = γp/ρ"""
    return dot(velocity(state), velocity(state)) * state[0] / (GAMMA * pressure(state))


def normal_flux(state: Expr, normal: Expr) -> Expr:
    """F · n = (ρvₙ, ρv vₙ + p n, (ρE + p) vₙ)"""
    through = dot(velocity(state), normal)
    p = pressure(state)
    return through * state + p * as_vector([0, normal[0], normal[1], through])


def roe_flux(inside: Expr, outside: Expr, normal: Expr) -> Expr:
    """½(F⁺ + F⁻) · n − ½|A|(U⁻ − U⁺), with the smooth |λ| = √(λ² + 0.0025c²)."""
    ratio = sqrt(outside[0] / inside[0])
    v = (velocity(inside) + ratio * velocity(outside)) / (1 + ratio)
    enthalpies = [(state[3] + pressure(state)) / state[0] for state in (inside, outside)]
    enthalpy = (enthalpies[0] + ratio * enthalpies[1]) / (1 + ratio)
    kinetic = dot(v, v) / 2
    through = dot(v, normal)
    c_squared = (GAMMA - 1) * (enthalpy - kinetic)
    c = sqrt(c_squared)
    slow, middle, fast = (sqrt(speed * speed + 0.0025 * c_squared) for speed in (through - c, through, through + c))
    mean = (fast + slow) / 2 - middle
    skew = (fast - slow) / (2 * c)

    change = outside - inside
    in_pressure = (GAMMA - 1) * (kinetic * change[0] - v[0] * change[1] - v[1] * change[2] + change[3])
    in_flow = normal[0] * change[1] + normal[1] * change[2] - through * change[0]
    damping = (
        middle * change
        + (mean * in_pressure / c_squared + skew * in_flow) * as_vector([1, v[0], v[1], enthalpy])
        + (skew * in_pressure + mean * in_flow) * as_vector([0, normal[0], normal[1], through])
    )
    return (normal_flux(inside, normal) + normal_flux(outside, normal) - damping) / 2


def wall_pressure(state: Expr, normal: Expr) -> Expr:
    """p + ρvₙ(vₙ + c). The flux and the forces share it, which makes the adjoint consistent."""
    through = dot(velocity(state), normal)
    p = pressure(state)
    return p + state[0] * through * (through + sqrt(GAMMA * p / state[0]))


def residual(
    state: Expr,
    test: Expr,
    normal: Expr,
    outside: Expr,
    dx: ufl.Measure,
    dS: ufl.Measure,
    wall: ufl.Measure,
    far: ufl.Measure,
) -> ufl.Form:
    """The weak form, with slip on the measure `wall` and the state `outside` beyond the measure `far`."""
    volume = sum(
        inner(normal_flux(state, as_vector(axis)), grad(test)[:, i]) for i, axis in enumerate([(1, 0), (0, 1)])
    )
    return (
        -volume * dx
        + inner(roe_flux(state("+"), state("-"), normal("+")), test("+") - test("-")) * dS
        + wall_pressure(state, normal) * (normal[0] * test[1] + normal[1] * test[2]) * wall
        + inner(roe_flux(state, outside, normal), test) * far
    )


def shock_sensor(state: Expr, size: Expr) -> Expr:
    """A smooth max(−size · div v − onset, 0). It fades out in slow flow, which a nose compresses without a shock."""
    excess = -size * ufl.div(velocity(state)) - SENSOR.onset
    mach_6 = mach_squared(state) ** 3
    rounded = sqrt(excess**2 + SENSOR.rounding**2)
    return (excess + rounded) ** 2 / (4 * rounded) * mach_6 / (mach_6 + SENSOR.least_mach**6)


def diffusion(state: Expr, test: Expr, viscosity: Expr, dx: ufl.Measure) -> ufl.Form:
    """ε ∇(ρ, ρv, ρE + p) : ∇w within each cell. It conserves, and keeps the total enthalpy uniform."""
    return viscosity * inner(grad(state + as_vector([0, 0, 0, pressure(state)])), grad(test)) * dx


def pressure_coefficient(p: Expr, outside: Expr) -> Expr:
    """Cp = (p − p∞) / (½ρ∞|v∞|²)"""
    return (p - pressure(outside)) / (outside[0] * dot(velocity(outside), velocity(outside)) / 2)
