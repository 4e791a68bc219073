"""The list of the files that fdrom wrote in a folder. It replaces and removes those, and no others."""

import hashlib
import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from fdrom.base import InputError, StorageError
from fdrom.base.storage import check_format, partial_name, read_json, write_bytes, write_text
from fdrom.runs.unlisted import finished_plugin, recognised

FORMAT = 1
LIST = ".written.json"
# Other commands find these by name. They count as ours even when damaged, so that --force can replace them.
RECORDS = ("result.json", "run.json", "checkpoint.json", "extras.json", "sample.npz", "compare.json")
FOLDERS = ("checkpoint", "inputs")
CHECKPOINT_FILE = re.compile(r"\.?fdrom-[0-9a-f]{32}\.npz(\.partial)?")
ANY = "any"


class Written:
    """Each name has the checksums that its file may have: one that a user has edited or replaced is theirs.

    `heir` is the plugin of a finished run that kept no list, whose own files are known only once it names them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sums: dict[str, list[str]]
        if not (folder / LIST).exists():
            self.sums = {name: [ANY if name in RECORDS else _checksum(folder / name)] for name in recognised(folder)}
            self.heir = finished_plugin(folder)
            return
        record = read_json(folder / LIST)
        check_format(record, FORMAT, folder / LIST)
        self.sums, self.heir = record.get("files"), record.get("heir")  # type: ignore[assignment]
        if not isinstance(self.sums, dict) or not all(isinstance(sums, list) for sums in self.sums.values()):
            raise InputError(f"{folder / LIST} is damaged; delete it")
        self.sums = {name: sums for name, sums in self.sums.items() if _stays_inside(name)}

    def owns(self, name: str) -> bool:
        file, sums = self.folder / name, self.sums.get(name, [])
        return bool(sums) and file.is_file() and not file.is_symlink() and (ANY in sums or _checksum(file) in sums)

    def may_write(self, name: str) -> bool:
        file = self.folder / name
        blocked = any((self.folder / above).is_file() for above in PurePosixPath(name).parents)
        return not blocked and (self.owns(name) or not (file.exists() or file.is_symlink()))

    def insist_on(self, names: Iterable[str]) -> None:
        """Refuse if a name that cannot be changed belongs to a file of the user's."""
        for name in names:
            if (self.folder / name).is_file() if name in FOLDERS else not self.may_write(name):
                raise InputError(
                    f"{self.folder / name} was not written by fdrom, which needs that name. Move it, or choose another"
                    " folder; --force replaces only what fdrom wrote"
                )

    def name_for(self, wanted: str) -> str:
        """`wanted`, or if a file of the user's has that name, the first free one with a number in it."""
        self.insist_on(name for name in (wanted, wanted.partition("/")[0]) if name in (*RECORDS, *FOLDERS))
        return next(name for name in numbered(wanted) if self.may_write(name))

    def write(self, wanted: str, data: str | bytes | Path) -> str:
        """Write text, bytes or a copy of a file, and return the name that it got."""
        name, content = self.name_for(wanted), data.encode(errors="backslashreplace") if isinstance(data, str) else data
        checksum = ANY if name in RECORDS else _checksum(content)
        if checksum not in self.sums.get(name, []):
            # Listed first, and beside the present checksum, as the run may be killed at any moment.
            self.sums[name] = [*self.sums.get(name, []), checksum]
            self._store()
        write_bytes(self.folder / name, content, parents=True)
        return name

    def announce(self, names: Iterable[str]) -> None:
        """List files that another writer is about to make."""
        self.sums |= {name: [ANY] for name in names}
        self._store()

    def adopt(self, names: Iterable[str]) -> None:
        """List files as they are now."""
        for name in names:
            self.sums.pop(name, None)
            if _stays_inside(name) and (self.folder / name).is_file():
                self.sums[name] = [_checksum(self.folder / name)]
        self._store()

    def inherit(self, plugin: str | None, names: Iterable[str]) -> None:
        """Take over the files that this plugin wrote in a run that kept no list."""
        if self.heir is not None:
            is_heir, self.heir = plugin == self.heir, None
            self.adopt(name for name in names if is_heir and name not in self.sums)

    def remove_all(self, keep: Collection[Path] = ()) -> None:
        """The records go first, so that what a kill leaves never passes for a whole run."""
        kept = {path.resolve() for path in keep}
        self._store()
        for name in sorted(self.sums, key=lambda name: (*RECORDS, name).index(name)):
            if (self.folder / name).resolve() not in kept:
                self._remove(name)
        self.prune_checkpoints()
        with suppress(OSError):
            (self.folder / "checkpoint").rmdir()
        self._store()

    def prune_checkpoints(self, keep: Collection[str] = ()) -> None:
        for name in [name for name in self.sums if name.startswith("checkpoint/") and name not in keep]:
            self._remove(name)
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
                for above in PurePosixPath(name).parents[:-1]:
                    (self.folder / above).rmdir()  # fails unless it is empty
        del self.sums[name]

    def _store(self) -> None:
        record = {"format": FORMAT, "files": self.sums, "heir": self.heir}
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
