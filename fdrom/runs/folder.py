"""An output folder: claimed by one run at a time, and holding what is needed to run its case again."""

import itertools
import json
import tempfile
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path

from fdrom.base import InputError
from fdrom.base.storage import check_format, read_json
from fdrom.runs.case import Case
from fdrom.runs.lock import acquire_lock
from fdrom.runs.owned_files import OwnedFiles

FORMAT = 1
RESULTS = ("result.json", "compare.json", "checkpoint.json")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            self._lock = acquire_lock(path)
        except OSError as error:
            raise InputError(f"cannot write to the folder {path}: {error.strerror}") from error

    @classmethod
    def new(cls, name: str) -> "Folder":
        """The first free folder of `fdrom-runs/NAME-1`, `-2` and so on."""
        for number in itertools.count(1):
            path = Path("fdrom-runs") / f"{name}-{number}"
            try:
                path.mkdir(parents=True)
            except FileExistsError as error:
                if not path.parent.is_dir():
                    raise InputError(f"{path.parent} is not a folder; choose one with --out") from error
                continue
            except OSError as error:
                raise InputError(f"cannot create {path}: {error.strerror}; choose a folder with --out") from error
            return cls(path)
        raise AssertionError

    def close(self) -> None:
        self._lock.release()

    @property
    def holds_work(self) -> bool:
        return any(map(OwnedFiles(self.path).owns, RESULTS))

    def refuse_to_overwrite(self, needed: Iterable[str], force: bool) -> None:
        """A user's file under one of the `needed` names is refused even with `force`."""
        owned = OwnedFiles(self.path)
        owned.require(needed)
        if self.holds_work and not force:
            finished = owned.owns("result.json") or owned.owns("compare.json")
            state = "a result" if finished else "an unfinished run, which `fdrom resume` continues"
            raise InputError(f"{self.path} holds {state}; choose another folder, or replace it with --force")

    def clear(self, case: Case) -> None:
        """Remove all that earlier runs wrote, but for what `case` reads. Files that fdrom did not write stay."""
        OwnedFiles(self.path).remove_all(keep=[Path(file) for file in (*case.files().values(), case.script) if file])

    def store_case(self, case: Case) -> None:
        """Input files are copied, so that the run can go on after they have moved or changed."""
        owned = OwnedFiles(self.path)
        copies = {}
        for name, value in case.files().items():
            if Path(value).is_file():
                copies[name] = owned.write(f"inputs/{name}/{Path(value).name}", Path(value))
        record = asdict(replace(case, out=None, force=False))
        owned.write("run.json", json.dumps({"format": FORMAT, "case": record, "inputs": copies}, indent=1))

    def stored_case(self) -> Case:
        file = self.path / "run.json"
        record = read_json(file)
        check_format(record, FORMAT, file)
        try:
            return Case(**record["case"]).changed({name: str(self.path / at) for name, at in record["inputs"].items()})
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{file} is damaged: {error!r}") from error
