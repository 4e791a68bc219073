"""The file from which killed chains go on. It holds the controls in an order that is the same on any partition."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fdrom.base import Array, Comm, InputError, on_root
from fdrom.base.members import Members
from fdrom.base.storage import check_format, packed, read_arrays, write_bytes
from fdrom.models.posterior.record import Record

FORMAT = 1
KIND = "fdrom's chains"


class Stored(NamedTuple):
    """So many draws of each chain are `done`. The record's changes are from the `centre`.

    `densities` are minus the log-posterior at the latest draws.
    """

    done: int
    centre: Array
    densities: Array
    record: Record
    counts: dict[str, int]
    failures: int


class ChainFile:
    """`settings` are those that a resumed run must share. `write` replaces the file with some bytes."""

    def __init__(self, path: Path, write: Callable[[bytes], Any] | None = None) -> None:
        self.path = path
        self._write = write or partial(write_bytes, path, parents=True)

    def read(self, comm: Comm, settings: dict[str, Any]) -> Stored | None:
        """A file of any other kind, or of another run, is refused, and so stays as it is."""
        return on_root(comm, lambda: self._read(settings) if self.path.exists() else None)

    def _read(self, settings: dict[str, Any]) -> Stored:
        advice = "Name another file, or delete this one to start again"
        try:
            arrays = read_arrays(self.path)
            header = json.loads(str(arrays.pop(KIND)))
            check_format(header, FORMAT, self.path)
            centre = arrays.pop("centre")
            densities = arrays.pop("densities")
            stored = Stored(header["done"], centre, densities, Record(**arrays), header["counts"], header["failures"])
            changed = [name for name, value in settings.items() if header["settings"][name] != value]
        except (InputError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self.path} holds no chains that fdrom can read ({error}). {advice}") from error
        if changed:
            before = header["settings"][changed[0]]
            raise InputError(
                f"{self.path} is of a run with {changed[0]} {before}, and not {settings[changed[0]]}. {advice}"
            )
        return stored

    def write(self, comm: Comm, members: Members, settings: dict[str, Any], stored: Stored) -> None:
        header = {"format": FORMAT, "settings": settings, "done": stored.done}
        header |= {"counts": stored.counts, "failures": stored.failures}
        arrays = {KIND: json.dumps(header), "centre": stored.centre, "densities": stored.densities}
        with members.agreeing():
            if members.is_first:
                on_root(comm, lambda: self._write(packed(arrays | stored.record.arrays())))


def reordered(stored: Stored, order: Array) -> Stored:
    return stored._replace(centre=stored.centre[order], record=stored.record.of_controls(np.asarray(order)))
