"""Describes the public interface. Run against a release, it writes the record that later ones must keep."""

import dataclasses
import inspect
import json
import sys

import fdrom
from fdrom.cli import parser


def arguments(function):
    """Each argument's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(kind):
    found = {name: getattr(kind, name) for name in dir(kind) if name[0] != "_" and not hasattr(Exception, name)}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return dict.fromkeys(fields, []) | {n: arguments(m) if inspect.isroutine(m) else [] for n, m in found.items()}


def attributes():
    """Those that instances get."""
    from firedrake import Constant, Function, FunctionSpace, TestFunction, UnitIntervalMesh, dx

    mesh = UnitIntervalMesh(2)
    u, k = Function(FunctionSpace(mesh, "DG", 0)), Constant(1)
    made = [fdrom.Control(k), fdrom.ShapeControl(mesh, [mesh.coordinates]), fdrom.Constraint(u * dx, upper=1)]
    made += [fdrom.Functional(lambda a: a, u * dx)]
    made += [fdrom.Problem((u - k) * TestFunction(u.function_space()) * dx, u, objective=u * dx, controls=made[0])]
    return {f"{type(item).__name__}.{name}": [] for item in made for name in dir(item) if name[0] != "_"}


def interface():
    public = {name: getattr(fdrom, name) for name in fdrom.__all__}
    described = attributes() | {name: arguments(item) for name, item in public.items()}
    for name, kind in public.items():
        if inspect.isclass(kind):
            described |= {f"{name}.{member}": signature for member, signature in members(kind).items()}
    (commands,) = [action.choices for action in parser()._actions if action.choices]
    flags = {
        f"fdrom {name} {flag}" for name, own in commands.items() for a in own._actions for flag in a.option_strings
    }
    return described | dict.fromkeys(sorted(flags), [])


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(signature)}" for name, signature in sorted(interface().items())]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
