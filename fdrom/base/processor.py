"""Keeps a kernel that was compiled for one processor from being loaded on another.

PyOP2 compiles with `-march=native`, and finds a kernel in its cache by the code and the flags. So the processor is
made part of the flags. This file loads nothing of Firedrake.
"""

import hashlib
import os
import platform
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

TAG = "-DFDROM_PROCESSOR="
# The lines of /proc/cpuinfo that decide what `-march=native` means, on x86, ARM, POWER and RISC-V.
TELLING = ("vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa")
X86_LEVEL_3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}


def key_the_kernel_cache() -> None:
    """Works before and after Firedrake is imported."""
    processor, portable = described(_cpuinfo()), os.environ.get("FDROM_PORTABLE", "0") not in ("", "0")
    for name in ("cflags", "cxxflags"):
        variable = f"PYOP2_{name.upper()}"
        os.environ[variable] = flags(os.environ.get(variable, ""), processor, portable)
        for settings in _loaded_settings():
            settings[name] = flags(settings[name], processor, portable)
    if spans_machines(os.environ) and "PYOP2_CHECK_SRC_HASHES" not in os.environ:
        # Each machine compiles for itself, and PyOP2 would take their unlike flags for unlike code.
        os.environ["PYOP2_CHECK_SRC_HASHES"] = "0"
        for settings in _loaded_settings():
            settings["check_src_hashes"] = False


def _loaded_settings() -> list[Any]:
    """PyOP2's, and Firedrake's copy of them, which replaces them when the first mesh is made."""
    own = getattr(sys.modules.get("pyop2.configuration"), "configuration", None)
    copy = getattr(sys.modules.get("firedrake.parameters"), "parameters", {}).get("pyop2_options")
    return [settings for settings in (own, copy) if settings is not None]


def flags(given: str, processor: Mapping[str, str], portable: bool) -> str:
    """The user's flags, then ours. Those that a parent process added on another machine are dropped."""
    given = re.sub(rf"\s*{TAG}(portable -march=\S+|\S+)", "", given).strip()
    if re.search(r"-m(arch|cpu)=(?!native)", given):
        return given
    if portable and (level := _common_level(processor)):
        return f"{given} {TAG}portable -march={level}".strip()
    return f"{given} {TAG}{hashlib.sha256(repr(sorted(processor.items())).encode()).hexdigest()[:16]}".strip()


def described(cpuinfo: str) -> dict[str, str]:
    """What tells the first processor of a /proc/cpuinfo from other kinds."""
    pairs = (line.partition(":") for line in cpuinfo.partition("\n\n")[0].splitlines())
    found = {key.strip(): value.strip() for key, _, value in pairs if key.strip() in TELLING}
    return {"machine": platform.machine()} | (found or {"host": platform.node()})


def spans_machines(environment: Mapping[str, str]) -> bool:
    counts = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"), ("PMI_SIZE", "MPI_LOCALNRANKS"))
    uneven = any(environment.get(everywhere) != environment.get(here) for everywhere, here in counts)
    return uneven or environment.get("SLURM_NNODES", "1") != "1"


def _common_level(processor: Mapping[str, str]) -> str | None:
    if processor["machine"] == "x86_64":
        return "x86-64-v3" if set(processor.get("flags", "").split()) >= X86_LEVEL_3 else "x86-64"
    return "armv8-a" if processor["machine"] == "aarch64" else None


def _cpuinfo() -> str:
    try:
        with Path("/proc/cpuinfo").open(errors="replace") as file:
            return file.read(1 << 14)
    except OSError:
        return ""
