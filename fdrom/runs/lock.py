"""The lock that gives an output folder to one run at a time."""

from pathlib import Path
from typing import TYPE_CHECKING

from fdrom.base import InputError

if TYPE_CHECKING:
    from filelock import BaseFileLock


def acquire_lock(folder: Path) -> "BaseFileLock":
    """The operating system's lock, which ends with the process however that ends.

    Some network file systems have none. There a file names the process that holds the folder. filelock would itself
    turn to such a file only after ENOSYS, and not after NFS's ENOLCK.
    """
    from filelock import FileLock, SoftFileLock, Timeout  # loaded late, as `fdrom list` needs no lock

    busy = f"another run is using the folder {folder}"
    try:
        return FileLock(folder / ".lock", fallback_to_soft=False).acquire(blocking=False).lock
    except Timeout as error:
        raise InputError(busy) from error
    except OSError:
        holder = folder / ".lock-holder"
    try:
        # Removing the file of a run that was killed may use up the first attempt.
        return SoftFileLock(holder).acquire(timeout=0.5).lock
    except Timeout as error:
        raise InputError(f"{busy}; if it has ended, delete {holder}") from error
