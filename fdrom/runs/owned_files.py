"""The list of the files that fdrom wrote in a folder. It replaces and removes those, and no others."""

import hashlib
import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from fdrom.base import InputError, StorageError
from fdrom.base.storage import check_format, partial_name, read_json, write_bytes, write_text

FORMAT = 1
LIST = ".written.json"
# Other commands find these by name. They count as ours even when damaged, so that --force can replace them.
RUN_RECORDS = ("result.json", "run.json", "checkpoint.json", "extras.json", "sample.npz")
RECORDS = (*RUN_RECORDS, "compare.json")
FOLDERS = ("checkpoint", "inputs")
CHECKPOINT_FILE = re.compile(r"\.?fdrom-[0-9a-f]{32}\.npz(\.partial)?")
ANY = "any"  # in the place of a checksum


class OwnedFiles:
    """Each name has the checksums that its file may have: one that a user has edited or replaced is theirs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if (folder / LIST).exists():
            self.checksums = _read_list(folder / LIST)
        else:
            self.checksums = {name: [ANY] for name in _unlisted_records(folder) if (folder / name).is_file()}

    def owns(self, name: str) -> bool:
        file = self.folder / name
        if name not in self.checksums or not file.is_file() or file.is_symlink():
            return False
        return ANY in self.checksums[name] or _checksum(file) in self.checksums[name]

    def may_write(self, name: str) -> bool:
        file = self.folder / name
        if any((self.folder / parent).is_file() for parent in PurePosixPath(name).parents):
            return False
        return self.owns(name) or not (file.exists() or file.is_symlink())

    def require(self, names: Iterable[str]) -> None:
        """Refuse if a name that cannot be changed belongs to a file of the user's."""
        for name in names:
            is_taken = (self.folder / name).is_file() if name in FOLDERS else not self.may_write(name)
            if is_taken:
                raise InputError(
                    f"{self.folder / name} was not written by fdrom, which needs that name. Move it, or choose another"
                    " folder; --force replaces only what fdrom wrote"
                )

    def name_for(self, wanted: str) -> str:
        """`wanted`, or if a file of the user's has that name, the first free one with a number in it."""
        top = wanted.partition("/")[0]
        if top in RECORDS or top in FOLDERS:
            self.require([top])
        return next(name for name in numbered(wanted) if self.may_write(name))

    def write(self, wanted: str, data: str | bytes | Path) -> str:
        """Write text, bytes or a copy of a file, and return the name that it got."""
        name = self.name_for(wanted)
        content = data.encode(errors="backslashreplace") if isinstance(data, str) else data
        checksum = ANY if name in RECORDS else _checksum(content)
        if checksum not in self.checksums.setdefault(name, []):
            # Listed first, and beside the present checksum, as the run may be killed at any moment.
            self.checksums[name].append(checksum)
            self._store()
        write_bytes(self.folder / name, content, parents=True)
        return name

    def reserve(self, names: Iterable[str]) -> None:
        """List files that another writer is about to make."""
        self.checksums |= {name: [ANY] for name in names}
        self._store()

    def confirm(self, names: Iterable[str]) -> None:
        """List reserved files as that writer has left them."""
        for name in names:
            if (self.folder / name).is_file():
                self.checksums[name] = [_checksum(self.folder / name)]
            else:
                self.checksums.pop(name, None)
        self._store()

    def remove_all(self, keep: Collection[Path] = ()) -> None:
        """The records go first, so that what a kill leaves never passes for a whole run."""
        kept = {path.resolve() for path in keep}
        self._store()
        for name in dict.fromkeys([*RECORDS, *self.checksums]):
            if (self.folder / name).resolve() not in kept:
                self._remove(name)
        self.prune_checkpoints()
        with suppress(OSError):
            (self.folder / "checkpoint").rmdir()
        self._store()

    def prune_checkpoints(self, keep: Collection[str] = ()) -> None:
        """Each rank writes its own, so they are not in the list, but have names that no user gives."""
        for file in (self.folder / "checkpoint").glob("*fdrom-*"):
            if CHECKPOINT_FILE.fullmatch(file.name) and f"checkpoint/{file.name}" not in keep:
                file.unlink()

    def _remove(self, name: str) -> None:
        file = self.folder / name
        if self.owns(name):
            try:
                file.unlink()
            except OSError as error:
                raise StorageError(f"cannot remove {file}: {error.strerror}") from error
            with suppress(OSError):
                partial_name(file).unlink(missing_ok=True)
                for parent in PurePosixPath(name).parents[:-1]:
                    (self.folder / parent).rmdir()  # fails unless it is empty
        self.checksums.pop(name, None)

    def _store(self) -> None:
        record = {"format": FORMAT, "files": self.checksums}
        write_text(self.folder / LIST, json.dumps(record, indent=1), parents=True)


def numbered(name: str) -> Iterator[str]:
    """plot.png, plot-2.png, plot-3.png and so on."""
    path = PurePosixPath(name)
    yield name
    for number in itertools.count(2):
        # A file may also stand where a folder is needed.
        if len(path.parts) > 2:
            yield str(path.parent.with_name(f"{path.parent.name}-{number}") / path.name)
        else:
            yield str(path.with_stem(f"{path.stem}-{number}"))


def _read_list(file: Path) -> dict[str, list[str]]:
    record = read_json(file)
    check_format(record, FORMAT, file)
    listed = record.get("files")
    if not isinstance(listed, dict) or not all(isinstance(checksums, list) for checksums in listed.values()):
        raise InputError(f"{file} is damaged; delete it")
    return {name: checksums for name, checksums in listed.items() if _stays_inside(name)}


def _unlisted_records(folder: Path) -> Iterator[str]:
    """Release 0.1 and `Result.save` write no list. Their records may be replaced; all else counts as the user's."""
    if _has_keys(_json_or_empty(folder / "run.json"), "format", "case", "inputs"):
        yield from RUN_RECORDS
    if _has_keys(_json_or_empty(folder / "result.json"), "format", "converged", "initial_objective", "history"):
        yield "result.json"
    if any(_has_keys(run, "format", "goals", "repeats") for run in _json_or_empty(folder / "compare.json").values()):
        yield "compare.json"


def _json_or_empty(file: Path) -> dict[str, Any]:
    try:
        return read_json(file)
    except InputError:
        return {}


def _has_keys(record: Any, *keys: str) -> bool:
    return isinstance(record, dict) and all(key in record for key in keys)


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def _checksum(content: bytes | Path) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    try:
        with content.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"
