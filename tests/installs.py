"""fdrom installed into an environment that has its dependencies, but not the checkout."""

import os
import shutil
import sys
import venv

from processes import ROOT, run


def source_copy(folder):
    left_out = shutil.ignore_patterns(".*", "fdrom-runs", "build", "site", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, folder / "source", ignore=left_out)


def run_installed(package, arguments, folder):
    venv.create(folder / "env")
    libraries = [path for path in sys.path if path.endswith("site-packages")]
    (next(folder.glob("env/lib/*/site-packages")) / "stack.pth").write_text("\n".join(libraries))
    python = folder / "env" / "bin" / "python"
    run([python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed", package], folder)
    assert str(folder / "env") in run([python, "-c", "import fdrom_euler; print(fdrom_euler.__file__)"], folder)
    names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")
    caches = {name: os.environ[name] for name in names if name in os.environ}
    return run([python.with_name("fdrom"), *arguments], folder, env=caches)
