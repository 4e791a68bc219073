"""The tuned numbers with which a shape's motions are made."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShapeTolerances:
    roundings: int = 10  # that a mesh generator may leave in the coordinates of a plane
    new_mode: float = 0.05  # a polynomial with less than this share that is new on the boundary gives no mode
    weak_bulk: float = 1e-3  # a membrane's stiffness off the surface, which only makes its matrix regular
    single_node: float = 1e-3  # a shift by this share of the mesh's width stands in for a single node's swelling


SHAPES = ShapeTolerances()
