"""The tuned numbers of assembly: what sweeps cost, the steps of differences, and what counts as round-off."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SweepCosts:
    by_entry: float = 1.4  # a difference along one of an entity's entries, over one along a direction
    chunk: int = 1 << 17  # numbers in a chunk of local tensors: few enough to stay in the processor's cache
    directions_in_cache: int = 2  # chunks shrink once there are more directions than this
    dense_gain: float = 12.0  # a matrix product is this much faster for each entry than picking single ones


@dataclass(frozen=True)
class DifferenceSteps:
    """In units of a natural step of the controls."""

    central: float = 1e-5  # near the cube root of round-off, where a central difference errs least
    boundary_data: float = 1e-4  # long enough to rise above the error of the shape's own difference


@dataclass(frozen=True)
class FieldRoundOff:
    """As shares of a field's size."""

    fit: float = 1e-10  # a basis whose fit leaves less expresses the field; the normal equations lose digits
    copy: float = 1e-14  # a field so near to what the last run left has not been assigned since
    amplitude: float = 1e-13  # a member of a basis that adds less is not in the field, and starts at exactly zero
    trace: float = 1e-24  # a node with less mass on a boundary has none; a mass is a square
    same_point: float = 1e-9  # of the coordinates, which another partition may compute in another order


SWEEPS = SweepCosts()
DIFFERENCE_STEPS = DifferenceSteps()
FIELD_ROUND_OFF = FieldRoundOff()
