"""Checks the labels that integrals name against those of the mesh. Firedrake sums a missing one to zero."""

import firedrake as fd
import ufl

from fdrom.backend.meshes import owned_entities, used_labels
from fdrom.base import InputError, anywhere
from fdrom.statement.points import without_points
from fdrom.statement.spaces import SUPPORTS, Marker


def check_subdomains(form: ufl.Form) -> None:
    for mesh, kind, name in _named(form):
        what = "cells" if SUPPORTS[kind] == "cell" else "facets"
        if name not in (known := _labels(mesh, SUPPORTS[kind])):
            has = f"have the labels {known}" if known else "have no labels; mark them with RelabeledMesh"
            raise InputError(f"a form integrates over a subdomain, {name!r}, which the mesh lacks: its {what} {has}")


def empty_subdomains(form: ufl.Form) -> list[Marker]:
    """Markers that are on inner facets alone while the form takes them with `ds`, or the other way round."""
    named = _named(without_points(form))
    used = {name for mesh, kind, name in named if SUPPORTS[kind] != "cell" and _has_entities(mesh, kind, name)}
    return list(dict.fromkeys(name for _, kind, name in named if SUPPORTS[kind] != "cell" and name not in used))


def _has_entities(mesh: fd.MeshGeometry, kind: str, name: Marker) -> bool:
    return anywhere(mesh.comm, len(owned_entities(mesh, kind, name)))


def _named(form: ufl.Form) -> list[tuple[fd.MeshGeometry, str, Marker]]:
    """Each mesh and kind of integral with each of its labels."""
    pairs = []
    for integral in form.integrals():
        given = integral.subdomain_id()
        names = given if isinstance(given, tuple) else (given,)
        place = (integral.ufl_domain(), integral.integral_type())
        pairs += [(*place, name) for name in names if name not in ("everywhere", "otherwise")]
    return list(dict.fromkeys(pairs))


def _labels(mesh: fd.MeshGeometry, support: str) -> list[int]:
    """Those that mark something, on any rank."""
    return sorted({name for names in mesh.comm.allgather(used_labels(mesh, support)) for name in names})
