"""A case, which is what to run: a plugin or a script, with its options, from the command line or a case file."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fdrom.base import InputError
from fdrom.base.options import Options, check_names, method_of, preset_options
from fdrom.base.settings import leaves, unknown, updated
from fdrom.base.storage import check_format
from fdrom.base.text import check_file, read_text
from fdrom.runs import registry

FORMAT = 1
LARGEST_FILE = 1_000_000  # bytes, of a case file
LARGEST_SCRIPT = 100_000_000  # a script may hold its data
KEYS: dict[str, type] = {"format": int, "force": bool, "options": dict}
KEYS |= dict.fromkeys(("plugin", "script", "method", "model", "preset", "out"), str)


@dataclass(frozen=True)
class Case:
    """`options` holds the plugin's and the optimizer's by dotted name; a name that both have is the plugin's."""

    plugin: str | None = None
    script: str | None = None
    method: str | None = None
    model: str = "auto"
    preset: str | None = None
    out: str | None = None
    force: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.plugin or Path(self.script or "").stem

    @property
    def chosen_method(self) -> str | None:
        return method_of(self.method, self.preset)

    def changed(self, options: Mapping[str, Any], **others: Any) -> "Case":
        given = {name: value for name, value in others.items() if value not in (None, False)}
        return replace(self, options={**self.options, **options}, **given)

    def _plugin_fields(self) -> dict[str, Any]:
        defaults = registry.find(self.plugin).options() if self.plugin else None
        return {name: field for name, field, _ in leaves(defaults)} if defaults else {}

    def files(self) -> dict[str, str]:
        """The options that may name an input file."""
        names = {name for name, field in self._plugin_fields().items() if field.metadata.get("file")}
        return {name: value for name, value in self.options.items() if name in names and isinstance(value, str)}

    def resolve(self) -> tuple[Any, Options]:
        """The plugin's options, if there is a plugin, and the optimizer's. All of the case is checked."""
        check_names(self.method, self.model, self.preset)
        plugin_fields = self._plugin_fields()
        defaults = preset_options(self.preset)
        known = [*plugin_fields, *(name for name, _, _ in leaves(defaults))]
        for name in self.options:
            if name not in known:
                raise unknown("option", name, known)
        optimizer_changes = {name: value for name, value in self.options.items() if name not in plugin_fields}
        options = updated(defaults, optimizer_changes)
        if not self.plugin:
            check_file(self.script or "", LARGEST_SCRIPT)
            return None, options
        plugin_changes = {name: value for name, value in self.options.items() if name in plugin_fields}
        return updated(registry.find(self.plugin).options(), plugin_changes), options


def from_target(target: str) -> Case:
    suffix = Path(target).suffix.lower()
    if suffix == ".toml":
        return read_case(Path(target))
    if suffix == ".py":
        return Case(script=str(Path(target).absolute()))
    if target not in registry.names() and Path(target).exists():
        raise InputError(f"{target} is neither a plugin's name, a .toml case file nor a .py script")
    return Case(plugin=target)


def read_case(path: Path) -> Case:
    """Paths in the file are relative to its folder."""
    text = read_text(path, LARGEST_FILE)
    try:
        case = _from_table(tomllib.loads(text), path)
        beside = {name: path.parent / value for name, value in case.files().items()}
        # A value that is no file may be a name, such as a catalogue's.
        found = {name: str(file) for name, file in beside.items() if file.suffix or file.exists()}
        case = case.changed(found)
        case.resolve()
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from error
    return case


def _from_table(table: dict[str, Any], path: Path) -> Case:
    version = table.get("format", FORMAT)
    if type(version) is not int or version < 1:
        raise InputError(f"format must be a whole number without quotes, such as {FORMAT}, not {version!r}")
    check_format({"format": version}, FORMAT, path)
    for key, value in table.items():
        if key not in KEYS:
            raise InputError(f"{unknown('key', key, KEYS)} (Options go under [options].)")
        if not isinstance(value, KEYS[key]):
            kinds = {str: "text in quotes", bool: "true or false", dict: "a table"}
            raise InputError(f"{key} must be {kinds[KEYS[key]]}, not {value!r}")
    if bool(table.get("plugin")) == bool(table.get("script")):
        raise InputError('give either plugin = "NAME" or script = "FILE.py"')
    for key in {"script", "out"} & set(table):
        table[key] = str((path.parent / table[key]).absolute())
    table.pop("format", None)
    table["options"] = _dotted(table.get("options", {}))
    return Case(**table)


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
