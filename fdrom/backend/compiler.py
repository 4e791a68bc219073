"""The settings of PyOP2's C compiler. Importing this module loads nothing of Firedrake."""

import os
import sys
from typing import Any

from fdrom.base import processor


def key_the_kernel_cache() -> None:
    """Make the processor part of the compiler's flags. It works before and after Firedrake is imported.

    PyOP2 compiles with `-march=native`, and finds a kernel in its cache by the code and the flags alone.
    """
    description = processor.described(processor.cpuinfo())
    is_portable = os.environ.get("FDROM_PORTABLE", "0") not in ("", "0")
    for name in ("cflags", "cxxflags"):
        variable = f"PYOP2_{name.upper()}"
        os.environ[variable] = processor.flags(os.environ.get(variable, ""), description, is_portable)
        for settings in loaded_settings():
            settings[name] = processor.flags(settings[name], description, is_portable)
    if processor.spans_machines(os.environ) and "PYOP2_CHECK_SRC_HASHES" not in os.environ:
        # Each machine compiles for itself, and PyOP2 would take their unlike flags for unlike code.
        os.environ["PYOP2_CHECK_SRC_HASHES"] = "0"
        for settings in loaded_settings():
            settings["check_src_hashes"] = False


def loaded_settings() -> list[Any]:
    """PyOP2's, and Firedrake's copy of them, which replaces them when the first mesh is made."""
    settings = []
    if "pyop2" in sys.modules:
        settings.append(sys.modules["pyop2.configuration"].configuration)
    if "firedrake" in sys.modules:
        settings.append(sys.modules["firedrake"].parameters["pyop2_options"])
    return settings


def identify_the_compiler_once() -> None:
    """PyOP2 otherwise asks the compiler for its name and version whenever it loads a kernel, even from its cache.

    All ranks of the job call this. A compiler that the user has set stays.
    """
    from petsctools import get_petscvariables
    from pyop2 import compilation

    if compilation._compiler is None:
        compilation.set_default_compiler(get_petscvariables()["CC"])
