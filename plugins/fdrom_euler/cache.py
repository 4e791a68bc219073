"""A disk cache of solved flows, keyed by all that went into them, so that a second run need not solve them again."""

import hashlib
import io
import os
import re
import uuid
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.flow import Flow, Forces
from fdrom_euler.wing import Wing

MOST_BYTES = 500_000_000  # in the folder; the files that were used longest ago make room
# The folder may be the user's own, so no file of another name is counted or removed.
OWN_FILE = re.compile(r"flow-[0-9a-f]{32}-\d+\.(npz|[0-9a-f]{32}\.partial)")


def cached(wing: Wing, flow: Flow, solve: Callable[[], Forces]) -> Forces:
    """What `solve` returns, and leaves in the flow. Each rank has its own file. A cache that fails costs only time."""
    comm = flow.mesh.comm
    file = _file(wing, flow)
    stored = None if file is None else _read(file, flow.state.dat.data_ro.shape)
    if all(comm.allgather(stored is not None)):
        assert stored is not None
        flow.state.dat.data_wo[:] = stored[0]
        alpha, drag, lift = stored[1].tolist()
        flow.alpha.assign(alpha)
        return Forces(drag, lift)
    forces = solve()
    if file is not None:
        with suppress(OSError):
            _write(file, flow.state.dat.data_ro, np.array([float(flow.alpha), *forces]))
    return forces


def _folder() -> Path | None:
    if (given := os.environ.get("FDROM_FLOW_CACHE")) is not None:
        return Path(given) if given else None
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fdrom" / "flows"


def _file(wing: Wing, flow: Flow) -> Path | None:
    comm = flow.mesh.comm
    condition = flow.condition
    options = flow.options
    settings = (fdrom.__version__, options.degree, options.refine, options.solver, flow.shocks, condition.lift)
    digest = hashlib.sha256(repr((*settings, float(flow.mach), float(flow.alpha))).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for function in (wing.origin, wing.mesh.coordinates, flow.state):
        digest.update(function.dat.data_ro.tobytes() + function.function_space().cell_node_list.tobytes())
    name = hashlib.sha256(b"".join(comm.allgather(digest.digest()))).hexdigest()[:32]
    folder = _folder()
    return folder and folder / f"flow-{name}-{comm.rank}.npz"


def _read(file: Path, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
    try:
        with file.open("rb") as stream, np.load(stream) as stored:
            state = stored["state"]
            figures = stored["figures"]
    except (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return None
    with suppress(OSError):
        file.touch()
    return (state, figures) if (state.shape, figures.shape) == (shape, (3,)) else None


def _write(file: Path, state: Array, figures: Array) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    np.savez(content := io.BytesIO(), state=state, figures=figures)
    # Under another name until it is whole, as a second run may be reading.
    partial = file.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content.getbuffer())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
    _make_room(file.parent)


def _make_room(folder: Path) -> None:
    own = [path for path in folder.iterdir() if OWN_FILE.fullmatch(path.name)]
    room = MOST_BYTES
    for path in sorted(own, key=lambda path: -path.stat().st_mtime):
        room -= path.stat().st_size
        if room < 0:
            path.unlink()
