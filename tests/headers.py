"""Most of the C compiler's time on a small kernel goes to reading petsc.h. Here it reads it once."""

import subprocess

import petsctools
from pyop2.compilation import sniff_compiler

# Each of PyOP2's kernels begins so, and GCC takes a precompiled header only in place of the first include.
OPENING = ("complex.h", "math.h", "petsc.h")


def precompile(folder):
    """GCC finds it if `folder` is in CPATH, and ignores it if a kernel has other flags. The kernels stay the same."""
    source = folder / "opening.h"
    source.write_text("".join(f"#include <{name}>\n" for name in OPENING))
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"])(
        petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    )
    subprocess.run([compiler.cc, *compiler.cflags, "-c", source, "-o", folder / f"{OPENING[0]}.gch"], check=True)
