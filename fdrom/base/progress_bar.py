"""A progress bar for the steps of one trajectory."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from fdrom.base.parallel import Comm


@contextmanager
def counted(comm: Comm, steps: Sequence[int], label: str) -> Iterator[Iterable[int]]:
    """The steps. The first rank shows the bar on a terminal alone, and removes it afterwards."""
    if comm.rank or len(steps) < 2 or not sys.stderr.isatty():
        yield steps
        return
    from rich import console, progress  # loaded late, as most runs have no bar

    with progress.Progress(console=console.Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        yield bar.track(steps, description=label)
