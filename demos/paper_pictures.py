"""Draws the shapes, the Mach field and the sampled cells of docs/paper.md into the present folder.

Arguments go to `fdrom run airfoil --preset paper`.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fdrom.api.plots import sampled_cells

with tempfile.TemporaryDirectory() as folder:
    command = ["run", "airfoil", "--preset", "paper", "--out", folder, *sys.argv[1:]]
    subprocess.run([sys.executable, "-m", "fdrom", *command], check=True)
    for name in ("shapes", "mach"):
        shutil.copy(Path(folder) / f"{name}.png", f"paper_{name}.png")
    with np.load(Path(folder) / "sample.npz") as sample:
        sampled_cells(sample["corners"], sample["chosen"]).savefig("paper_sample.png", dpi=110)
