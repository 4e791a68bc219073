"""Airfoils as two Bézier curves: each surface's height is a Bernstein polynomial in √x."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import comb

import fdrom
from fdrom.arrays import Array
from fdrom_euler.coordinates import read_airfoil, surfaces

DEGREE = 10

# Our least-squares fit to the RAE 2822's published coordinates: upper surface, then lower.
RAE2822 = (
    (0.0, 0.012715, 0.026945, 0.034025, 0.046030, 0.078274, 0.034735, 0.103010, 0.054018, 0.042131, 0.0),
    (0.0, -0.011331, -0.037080, 0.004656, -0.151708, 0.101869, -0.226187, 0.005170, -0.061049, 0.013118, 0.0),
)


def bernstein(degree: int, x: Array) -> Array:
    """One column for each polynomial."""
    t, i = np.sqrt(np.clip(x, 0, 1))[:, None], np.arange(degree + 1)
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


def fit(points: Array, degree: int = DEGREE) -> Section:
    """The section nearest to an outline, with its nose moved to y = 0 and an open trailing edge closed."""
    sides = [side - side[0] for side in surfaces(points)]
    tail, heights, misfit = (sides[0][-1, 1] + sides[1][-1, 1]) / 2, np.zeros((2, degree + 1)), 0.0
    for row, side in zip(heights, sides, strict=True):
        x = side[:, 0] / side[-1, 0]
        y = side[:, 1] + x * (tail - side[-1, 1])
        # A little weight on the polygon itself keeps the curve calm where the points are far apart.
        between = np.linspace(0, 1, 200)
        basis = np.vstack([bernstein(degree, x), 1e-2 * bernstein(degree, between**2)])
        wanted = np.r_[y, 1e-2 * np.interp(between, np.sqrt(np.maximum(x, 0)), y)]
        row[1:-1], row[-1] = np.linalg.lstsq(basis[:, 1:-1], wanted - tail * basis[:, -1])[0], tail
        slope = np.diff(bernstein(degree, np.r_[x - 1e-4, x + 1e-4]).reshape(2, len(x), -1) @ row, axis=0)[0] / 2e-4
        misfit = max(misfit, float((np.abs(basis[: len(x)] @ row - y) / np.hypot(1, slope)).max()))
    return Section(heights, misfit, float(sides[0][-1, 1] - sides[1][-1, 1]))


def section(name: str, degree: int = DEGREE) -> Section:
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
    height, place = int(code[0]) / 100, int(code[1]) / 10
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
