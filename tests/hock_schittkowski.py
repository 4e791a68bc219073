"""Problems from Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981), behind the PDE u = μ."""

from typing import NamedTuple

import numpy as np
from firedrake import *

from fdrom import Constraint, Control, Problem

INF, ZERO, POSITIVE = np.inf, (0, 0), (0, np.inf)


class Example(NamedTuple):
    """`functions` gives the objective, then each constraint's function; `limits` has their bounds."""

    start: list
    functions: object
    limits: list
    optimum: float
    lower: object = None
    upper: object = None


def _43(a, b, c, d):
    yield a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    yield a**2 + b**2 + c**2 + d**2 + a - b + c - d
    yield a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d
    yield 2 * a**2 + b**2 + c**2 + 2 * a - b - d


def _64(a, b, c):
    return 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, 1 - 4 / a - 32 / b - 120 / c


def _72(a, b, c, d):
    yield 1 + a + b + c + d
    yield 0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d
    yield 0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d


def _74(a, b, c, d):
    yield 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3
    yield d - c
    yield 1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a
    yield 1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b
    yield 1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8


def _78(*x):
    a, b, c, d, e = x
    return a * b * c * d * e, sum(t**2 for t in x) - 10, b * c - 5 * d * e, a**3 + b**3 + 1


def _83(a, b, c, d, e):
    yield 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    yield 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    yield 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    yield 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d


def _100(a, b, c, d, e, f, g):
    yield (
        (a - 10) ** 2
        + 5 * (b - 12) ** 2
        + c**4
        + 3 * (d - 11) ** 2
        + 10 * e**6
        + 7 * f**2
        + g**4
        - 4 * f * g
        - 10 * f
        - 8 * g
    )
    yield 127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e
    yield 282 - 7 * a - 3 * b - 10 * c**2 - d + e
    yield 196 - 23 * a - b**2 - 6 * f**2 + 8 * g
    yield -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g


def _106(a, b, c, d, e, f, g, h):
    yield from (a + b + c, 1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e))
    yield a * f - 833.33252 * d - 100 * a + 83333.333
    yield b * g - 1250 * e - b * d + 1250 * d
    yield c * h - 1250000 - c * e + 2500 * e


EXAMPLES = {
    6: Example([-1.2, 1], lambda a, b: ((1 - a) ** 2, 10 * (b - a**2)), [ZERO], 0.0),
    7: Example([2, 2], lambda a, b: (ln(1 + a**2) - b, (1 + a**2) ** 2 + b**2 - 4), [ZERO], -(3**0.5)),
    10: Example([-10, 10], lambda a, b: (a - b, 1 - 3 * a**2 + 2 * a * b - b**2), [POSITIVE], -1.0),
    14: Example(
        [2, 2],
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, 1 - a**2 / 4 - b**2, a - 2 * b + 1),
        [POSITIVE, ZERO],
        1.3934650,
    ),
    18: Example([2, 2], lambda a, b: (a**2 / 100 + b**2, a * b, a**2 + b**2), [(25, INF)] * 2, 5.0, [2, 0], 50),
    19: Example(
        [20.1, 5.84],
        lambda a, b: ((a - 10) ** 3 + (b - 20) ** 3, (a - 5) ** 2 + (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2),
        [(100, INF), (-INF, 82.81)],
        -6961.81388,
        [13, 0],
        100,
    ),
    21: Example([-1, -1], lambda a, b: (a**2 / 100 + b**2 - 100, 10 * a - b), [(10, INF)], -99.96, [2, -50], 50),
    27: Example([2, 2, 2], lambda a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, a + c**2 + 1), [ZERO], 0.04),
    35: Example(
        [0.5] * 3,
        lambda a, b, c: (9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c), a + b + 2 * c),
        [(-INF, 3)],
        1 / 9,
        0,
    ),
    37: Example([10] * 3, lambda a, b, c: (-a * b * c, a + 2 * b + 2 * c), [(0, 72)], -3456.0, 0, 42),
    39: Example([2] * 4, lambda a, b, c, d: (-a, b - a**3 - c**2, a**2 - b - d**2), [ZERO] * 2, -1.0),
    43: Example([0] * 4, _43, [(-INF, 8), (-INF, 10), (-INF, 5)], -44.0),
    63: Example(
        [2] * 3,
        lambda a, b, c: (1000 - a**2 - 2 * b**2 - c**2 - a * (b + c), 8 * a + 14 * b + 7 * c, a**2 + b**2 + c**2),
        [(56, 56), (25, 25)],
        961.7151721,
        0,
    ),
    64: Example([1] * 3, _64, [POSITIVE], 6299.842428, 1e-5),
    66: Example(
        [0, 1.05, 2.9],
        lambda a, b, c: (0.2 * c - 0.8 * a, b - exp(a), c - exp(b)),
        [POSITIVE] * 2,
        0.5181632741,
        0,
        [100, 100, 10],
    ),
    71: Example(
        [1, 5, 5, 1],
        lambda a, b, c, d: (a * d * (a + b + c) + c, a * b * c * d, a**2 + b**2 + c**2 + d**2),
        [(25, INF), (40, 40)],
        17.0140173,
        1,
        5,
    ),
    72: Example([1] * 4, _72, [POSITIVE] * 2, 727.67937, 1e-3, [4e5, 3e5, 2e5, 1e5]),
    74: Example([0] * 4, _74, [(-0.55, 0.55), *[ZERO] * 3], 5126.4981, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    75: Example([0] * 4, _74, [(-0.48, 0.48), *[ZERO] * 3], 5174.4127, [0, 0, -0.48, -0.48], [1200, 1200, 0.48, 0.48]),
    78: Example([-2, 1.5, 2, -1, -1], _78, [ZERO] * 3, -2.91970041),
    83: Example(
        [78, 33, 27, 27, 27], _83, [(0, 92), (90, 110), (20, 25)], -30665.53867, [78, 33, 27, 27, 27], [102, *[45] * 4]
    ),
    100: Example([1, 2, 0, 4, 0, 1, 1], _100, [POSITIVE] * 4, 680.6300573),
    106: Example(
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        _106,
        [POSITIVE] * 6,
        7049.248,
        [100, 1000, 1000, *[10] * 5],
        [*[10000] * 3, *[1000] * 5],
    ),
}


def hock_schittkowski(number, objective_unit=1.0, constraint_units=1.0, control_units=1.0):
    example = EXAMPLES[number]
    count, units = len(example.start), np.broadcast_to(constraint_units, len(example.limits))
    u = Function(VectorFunctionSpace(UnitIntervalMesh(4), "DG", 0, dim=count))
    control_units = np.broadcast_to(control_units, count)
    mu, factors = Constant(example.start * control_units), Constant([objective_unit, *units])
    objective, *functions = (factors[i] * function * dx for i, function in enumerate(example.functions(*u)))
    lower, upper = (None if bound is None else bound * control_units for bound in (example.lower, example.upper))
    return Problem(
        inner(u - elem_div(mu, Constant(control_units)), TestFunction(u.function_space())) * dx,
        u,
        objective=objective,
        controls=[Control(mu, lower=lower, upper=upper)],
        constraints=[
            Constraint(function, lower=low * unit, upper=high * unit)
            for function, (low, high), unit in zip(functions, example.limits, units, strict=True)
        ],
    )
