"""Plugins: PDE problems with options, found through the entry-point group `fdrom.plugins`."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

from fdrom.base import InputError
from fdrom.base.settings import unknown, validate

if TYPE_CHECKING:
    from fdrom.api.problem import Problem

GROUP = "fdrom.plugins"


@dataclass(frozen=True)
class Study:
    """A problem, with what its plugin adds to the output folder.

    `files` is called on every rank, with the optimum in the state and the controls. It maps file names to text, bytes
    or Matplotlib figures; the first rank's are written, and figures also appear in the report, as `notes` do.
    `advice` is shown if the PDE cannot be solved at the start.

    `verify` is called before `files`, in the same way. It computes figures again, say on a finer mesh, and maps their
    names to numbers. That becomes `Result.verified`, and a table in the report. It may add text as `how`, and the
    run's own figures as a mapping `in_the_run`.

    If the controls have priors, the report gets error bars, also for the forms that `predictions` names. They are those
    of `laplace`, or with a number of `draws`, those of `sample`.
    """

    problem: "Problem"
    files: Callable[[], Mapping[str, Any]] = dict
    notes: Sequence[str] = ()
    advice: str = ""
    verify: Callable[[], Mapping[str, Any]] | None = None
    predictions: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    draws: int = 0


@dataclass(frozen=True)
class Plugin:
    """A dataclass of options, all with defaults, and a function from it to a `Problem` or a `Study`."""

    options: type
    build: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.options, type) and dataclasses.is_dataclass(self.options) and callable(self.build)):
            raise InputError("a plugin needs a dataclass of options, and a function that takes one")
        try:
            validate(self.options())
        except TypeError as error:
            raise InputError(f"each of a plugin's options needs a default: {error}") from error

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.build) or "").partition("\n")[0]


def names() -> list[str]:
    return sorted(set(metadata.entry_points(group=GROUP).names))


@cache
def find(name: str) -> Plugin:
    """Load one plugin. No other is imported, so a broken one harms only itself."""
    entries = metadata.entry_points(group=GROUP, name=name)
    if not entries:
        raise unknown("plugin", name, names())
    if len(sources := sorted({entry.value for entry in entries})) > 1:
        raise InputError(f"several packages register the plugin {name!r} ({', '.join(sources)}); uninstall one")
    try:
        return _as_plugin(entries[name].load())
    except (Exception, SystemExit) as error:
        raise InputError(f"the plugin {name!r} ({sources[0]}) is broken: {type(error).__name__}: {error}") from error


def _as_plugin(target: Any) -> Plugin:
    if isinstance(target, Plugin):
        return target
    if inspect.isfunction(target) and (parameters := list(inspect.signature(target).parameters)):
        hint = target.__annotations__.get(parameters[0])
        if isinstance(hint, str):
            hint = typing.get_type_hints(target)[parameters[0]]
        if hint is not None:
            return Plugin(hint, target)
    raise InputError("it must be an fdrom.Plugin, or a function whose argument is annotated with a dataclass")
