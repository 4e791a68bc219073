"""Names for states, their fields and controls in results, pictures and files: the user's own, where given."""

import re

import firedrake as fd

from fdrom.base.text import distinct
from fdrom.statement.controls import Control
from fdrom.statement.dependence import is_uniform
from fdrom.statement.equations import Equation
from fdrom.statement.points import is_points
from fdrom.statement.spaces import Terminal, name_of

MADE_UP = re.compile(r"(function|constant)_\d+")  # by Firedrake


def given_name(terminal: Terminal) -> str | None:
    name = name_of(terminal)
    return None if MADE_UP.fullmatch(name) else name


def state_names(equations: list[Equation]) -> list[str]:
    """Each state's own name, or else its equation's; made distinct."""
    return distinct(given_name(e.state) or e.name or f"state_{number}" for number, e in enumerate(equations))


def control_name(control: Control, mesh: fd.MeshGeometry) -> str | None:
    """Its own, or else its coefficient's."""
    if control.name and not MADE_UP.fullmatch(str(control.name)):
        return str(control.name)
    return "shape" if control.coefficient is mesh.coordinates else given_name(control.coefficient)


def is_drawn(control: Control, mesh: fd.MeshGeometry) -> bool:
    """Whether it is a field in the mesh's own space, other than its shape."""
    coefficient = control.coefficient
    if is_uniform(coefficient) or coefficient is mesh.coordinates:
        return False
    meshes = [space.mesh() for space in coefficient.function_space().subspaces]
    return not any(is_points(own) or own.geometric_dimension != mesh.geometric_dimension for own in meshes)


def named_fields(name: str, function: fd.Function) -> list[tuple[str, fd.Function]]:
    """The fields of a function called `name`. One of several has its own name, or its space's, or else a number."""
    if len(parts := function.subfunctions) == 1:
        return [(name, parts[0])]
    renamed = [None if re.search(r"\[\d+\]$", part.name()) else given_name(part) for part in parts]
    return [(renamed[i] or part.function_space().name or f"{name}_{i}", part) for i, part in enumerate(parts)]
