"""Airfoil design under the compressible Euler equations, after Wen and Zahr."""

from fdrom_euler.coordinates import read_airfoil
from fdrom_euler.options import AirfoilOptions
from fdrom_euler.plugin import airfoil

__all__ = ["AirfoilOptions", "airfoil", "read_airfoil"]
