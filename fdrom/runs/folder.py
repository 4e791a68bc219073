"""An output folder: claimed by one run at a time, and holding what is needed to run its case again."""

import fcntl
import itertools
import json
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO

from fdrom.errors import InputError
from fdrom.runs.case import Case
from fdrom.storage import check_format, read_json, write_bytes, write_text

FORMAT = 1
RESULTS = ("result.json", "compare.json", "checkpoint.json")


class Folder:
    """The lock is the operating system's, so it ends with the process, however that ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            self._lock: IO[str] = (path / ".lock").open("a")
        except OSError as error:
            raise InputError(f"cannot write to the folder {path}: {error.strerror}") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            self._lock.close()
            raise InputError(f"another run is using the folder {path}") from error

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
        self._lock.close()

    @property
    def holds_work(self) -> bool:
        return any((self.path / name).exists() for name in RESULTS)

    def refuse_to_overwrite(self) -> None:
        if self.holds_work:
            finished = (self.path / "result.json").exists() or (self.path / "compare.json").exists()
            state = "a result" if finished else "an unfinished run, which `fdrom resume` continues"
            raise InputError(f"{self.path} holds {state}; choose another folder, or replace it with --force")

    def clear(self) -> None:
        """Remove the records of an earlier run. Files that fdrom did not write stay."""
        for name in (*RESULTS, "report.html", "history.csv", "extras.json", "sample.npz", "compare.png", "compare.txt"):
            (self.path / name).unlink(missing_ok=True)

    def store_case(self, case: Case) -> None:
        """Input files are copied, so that the run can go on after they have moved or changed."""
        copies = {}
        for name, value in case.files().items():
            if Path(value).is_file():
                copies[name] = f"inputs/{name}/{Path(value).name}"
                write_bytes(self.path / copies[name], Path(value), parents=True)
        record = asdict(replace(case, out=None, force=False))
        write_text(self.path / "run.json", json.dumps({"format": FORMAT, "case": record, "inputs": copies}, indent=1))

    def stored_case(self) -> Case:
        file = self.path / "run.json"
        record = read_json(file)
        check_format(record, FORMAT, file)
        try:
            return Case(**record["case"]).changed({name: str(self.path / at) for name, at in record["inputs"].items()})
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{file} is damaged: {error!r}") from error
