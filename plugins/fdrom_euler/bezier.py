"""Airfoils as two Bézier curves: each surface's height is a Bernstein polynomial in √x."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls
from scipy.special import comb

import fdrom
from fdrom.arrays import Array
from fdrom_euler.coordinates import read_airfoil, surfaces

BETWEEN = np.linspace(0, 1, 200) ** 2  # x, at which a curve is held near the outline between its points
INSIDE = (1 - np.cos(np.linspace(0, np.pi, 801)[1:-1])) / 2  # x, at which the surfaces must not cross

# Our least-squares fit to the RAE 2822's published coordinates: upper surface, then lower.
RAE2822 = (
    (0.0, 0.012715, 0.026945, 0.034025, 0.046030, 0.078274, 0.034735, 0.103010, 0.054018, 0.042131, 0.0),
    (0.0, -0.011331, -0.037080, 0.004656, -0.151708, 0.101869, -0.226187, 0.005170, -0.061049, 0.013118, 0.0),
)


@dataclass(frozen=True)
class Fitting:
    degree: int = 10  # the first that is tried: a low one smooths rounded coordinates
    highest_degree: int = 30  # for kinks and cusps; a higher one would swing between the points
    good_misfit: float = 2e-3  # chords; a closer fit ends the search, and a worse one gets a warning
    weight: float = 1e-2  # of the outline between the points, which keeps the curve calm where they are far apart
    raised_weight: float = 0.3  # the same once the degree is raised, which needs more of it


FITTING = Fitting()


def bernstein(degree: int, x: Array) -> Array:
    """One column for each polynomial."""
    t = np.sqrt(np.clip(x, 0, 1))[:, None]
    i = np.arange(degree + 1)
    return comb(degree, i) * t**i * (1 - t) ** (degree - i)


@dataclass(frozen=True)
class Section:
    """`heights` has the control points of the upper and the lower surface. `misfit` and `gap` are in chords."""

    heights: Array
    misfit: float = 0.0
    gap: float = 0.0

    def height(self, x: Array, is_upper: Array | bool) -> Array:
        upper, lower = self.heights @ bernstein(self.heights.shape[1] - 1, x).T
        return np.asarray(np.where(is_upper, upper, lower))

    def thickness(self, x: Array) -> Array:
        return self.height(x, True) - self.height(x, False)

    def outline(self, count: int = 121) -> Array:
        """In Selig's order, with `count` points a surface."""
        x = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        return np.column_stack([np.r_[x[::-1], x[1:]], np.r_[self.height(x[::-1], True), self.height(x[1:], False)]])


def fit(points: Array, degree: int = FITTING.degree) -> Section:
    """The section nearest to an outline, with its nose moved to y = 0 and an open trailing edge closed.

    Its surfaces do not cross. The degree is raised until the fit is good; if none is, the closest is returned.
    """
    sides = [side - side[0] for side in surfaces(points)]
    tail = (sides[0][-1, 1] + sides[1][-1, 1]) / 2
    gap = float(sides[0][-1, 1] - sides[1][-1, 1])
    sides = [np.column_stack([x / x[-1], y + x / x[-1] * (tail - y[-1])]) for x, y in (side.T for side in sides)]
    tried: list[Section] = []
    for trial in range(degree, max(degree, FITTING.highest_degree) + 1, 2):
        heights = _least_squares(sides, trial, tail, is_raised=trial > degree)
        tried.append(Section(heights, max(map(_misfit, heights, sides)), gap))
        if tried[-1].misfit <= FITTING.good_misfit:
            break
    return min(tried, key=lambda section: section.misfit)


def _polygon(side: Array, x: Array) -> Array:
    return np.interp(np.sqrt(x), np.sqrt(np.maximum(side[:, 0], 0)), side[:, 1])


def _smooth(side: Array, x: Array) -> Array:
    roots, first = np.unique(np.sqrt(np.maximum(side[:, 0], 0)), return_index=True)
    return PchipInterpolator(roots, side[first, 1])(np.sqrt(x))


def _least_squares(sides: list[Array], degree: int, tail: float, is_raised: bool) -> Array:
    weight = FITTING.raised_weight if is_raised else FITTING.weight
    between = _smooth if is_raised else _polygon
    bases = [np.vstack([bernstein(degree, side[:, 0]), weight * bernstein(degree, BETWEEN)]) for side in sides]
    wanted = [np.r_[s[:, 1], weight * between(s, BETWEEN)] - tail * b[:, -1] for s, b in zip(sides, bases, strict=True)]
    inner = np.array([np.linalg.lstsq(basis[:, 1:-1], y)[0] for basis, y in zip(bases, wanted, strict=True)])
    rows = bernstein(degree, INSIDE)[:, 1:-1]
    if (thickness := rows @ (inner[0] - inner[1])).min() <= 0:
        least = np.maximum((_polygon(sides[0], INSIDE) - _polygon(sides[1], INSIDE)) / 4, 2e-3 * INSIDE * (1 - INSIDE))
        triangle = block_diag(*(np.linalg.qr(basis[:, 1:-1], mode="r") for basis in bases))
        inner += _least_change(triangle, np.hstack([rows, -rows]), least - thickness).reshape(inner.shape)
    return np.column_stack([np.zeros(2), inner, np.full(2, tail)])


def _least_change(triangle: Array, rows: Array, floor: Array) -> Array:
    """The d with the least ‖triangle · d‖ for which rows · d ≥ floor: Lawson and Hanson's least-distance problem."""
    system = np.vstack([solve_triangular(triangle, rows.T, trans="T"), floor])
    system /= np.linalg.norm(system, axis=0)
    last = np.eye(len(system))[-1]
    rest = system @ nnls(system, last, maxiter=100 * len(floor))[0] - last
    return solve_triangular(triangle, -rest[:-1] / rest[-1])


def _misfit(heights: Array, side: Array) -> float:
    """The largest distance from a point, or, between the points, from the band in which the surface must lie."""
    x = np.r_[side[:, 0], BETWEEN]
    degree = len(heights) - 1
    guesses = [_polygon(side, BETWEEN), _smooth(side, BETWEEN), np.interp(BETWEEN, *side.T)]
    y = bernstein(degree, x) @ heights
    nearest = np.r_[side[:, 1], np.clip(y[len(side) :], np.min(guesses, axis=0), np.max(guesses, axis=0))]
    gradient = (bernstein(degree, x + 1e-4) - bernstein(degree, x - 1e-4)) @ heights / 2e-4
    return float((np.abs(y - nearest) / np.hypot(1, gradient)).max())


def section(name: str, degree: int = FITTING.degree) -> Section:
    """From a NACA code, `rae2822` or a file."""
    plain = re.sub(r"[\s_-]", "", name.lower())
    if plain == "rae2822":
        return Section(np.array(RAE2822))
    if code := re.fullmatch(r"(?:naca)?(\d{4,5})", plain):
        return fit(naca(code[1]), degree)
    if re.fullmatch(r"(naca|rae)[\da-z]*", plain) and not Path(name).exists():
        raise fdrom.InputError(f"{name!r} is no file, and no known airfoil: use rae2822 or a 4- or 5-digit NACA code")
    return fit(read_airfoil(name), degree)


def naca(code: str) -> Array:
    """A 4- or 5-digit section with a closed trailing edge, in Selig's order."""
    x = (1 - np.cos(np.linspace(0, np.pi, 201))) / 2
    if int(code[-2:]) == 0:
        raise fdrom.InputError(f"NACA {code} has no thickness")
    half = int(code[-2:]) / 20 * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.1260, 0.0], x))
    camber = _four_digit_camber(code, x) if len(code) == 4 else _five_digit_camber(code, x)
    angle = np.arctan(np.gradient(camber, x))
    upper, lower = (np.column_stack([x - s * half * np.sin(angle), camber + s * half * np.cos(angle)]) for s in (1, -1))
    points = np.vstack([upper[::-1], lower[1:]])
    return (points - [points[:, 0].min(), 0]) / np.ptp(points[:, 0])


def _four_digit_camber(code: str, x: Array) -> Array:
    height = int(code[0]) / 100
    place = int(code[1]) / 10
    if height == 0:
        return np.zeros_like(x)
    if place == 0:
        raise fdrom.InputError(f"NACA {code} has camber, but its second digit puts it nowhere")
    return height * (1 - ((x - place) / np.where(x < place, place, 1 - place)) ** 2)


def _five_digit_camber(code: str, x: Array) -> Array:
    lines = {
        "10": (0.058, 361.4),
        "20": (0.126, 51.64),
        "30": (0.2025, 15.957),
        "40": (0.29, 6.643),
        "50": (0.391, 3.23),
    }
    if code[1:3] not in lines:
        raise fdrom.InputError(
            f"NACA {code} is not among the 5-digit mean lines 10 to 50; give its coordinates in a file"
        )
    r, k = lines[code[1:3]]
    return int(code[0]) / 2 * k / 6 * np.where(x < r, x**3 - 3 * r * x**2 + r**2 * (3 - r) * x, r**3 * (1 - x))
