"""One run at a time in a folder."""

import fcntl
import os
import platform
from pathlib import Path

from fdrom.base import InputError

HOLDER = ".lock-holder"


class Lock:
    """The operating system's lock, which ends with the process however that ends.

    Some network file systems have none. There a file names the process that holds the folder.
    """

    def __init__(self, folder: Path) -> None:
        self._holder: Path | None = None
        self._file = (folder / ".lock").open("a")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            self._file.close()
            raise InputError(f"another run is using the folder {folder}") from error
        except OSError:
            self._file.close()
            self._holder = _claim(folder / HOLDER)

    def release(self) -> None:
        self._file.close()
        if self._holder is not None:
            self._holder.unlink(missing_ok=True)


def _claim(holder: Path) -> Path:
    if holder.exists() and _has_ended(holder.read_text(errors="replace")):
        holder.unlink(missing_ok=True)
    try:
        with holder.open("x") as file:
            file.write(f"process {os.getpid()} on {platform.node()}")
    except FileExistsError as error:
        raise InputError(
            f"another run is using the folder {holder.parent} ({holder.read_text(errors='replace')[:200]});"
            f" if it has ended, delete {holder}"
        ) from error
    return holder


def _has_ended(description: str) -> bool:
    """Of a process on another machine, we cannot tell."""
    number, _, host = description.removeprefix("process ").partition(" on ")
    if host != platform.node() or not number.isdecimal():
        return False
    try:
        os.kill(int(number), 0)
    except ProcessLookupError:
        return True
    except (PermissionError, OverflowError):
        return False
    return int(number) == os.getpid()  # as in a container, where each run has the same number
