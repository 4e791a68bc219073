"""Compiler flags that name the processor, so that a kernel for one is not loaded on another."""

import hashlib
import platform
import re
from collections.abc import Mapping
from pathlib import Path

TAG = "-DFDROM_PROCESSOR="
# The lines of /proc/cpuinfo that decide what `-march=native` means, on x86, ARM, POWER and RISC-V.
IDENTIFYING = ("vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa")
X86_LEVEL_3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}


def flags(given: str, processor: Mapping[str, str], portable: bool) -> str:
    """The user's flags, then ours. Those that a parent process added on another machine are dropped."""
    given = re.sub(rf"\s*{TAG}(portable -march=\S+|\S+)", "", given).strip()
    if re.search(r"-m(arch|cpu)=(?!native)", given):
        return given
    if portable and (level := _common_level(processor)):
        return f"{given} {TAG}portable -march={level}".strip()
    return f"{given} {TAG}{hashlib.sha256(repr(sorted(processor.items())).encode()).hexdigest()[:16]}".strip()


def described(text: str) -> dict[str, str]:
    """What tells the first processor of a /proc/cpuinfo from other kinds."""
    pairs = (line.partition(":") for line in text.partition("\n\n")[0].splitlines())
    found = {key.strip(): value.strip() for key, _, value in pairs if key.strip() in IDENTIFYING}
    return {"machine": platform.machine()} | (found or {"host": platform.node()})


def spans_machines(environment: Mapping[str, str]) -> bool:
    counts = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"), ("PMI_SIZE", "MPI_LOCALNRANKS"))
    uneven = any(environment.get(everywhere) != environment.get(here) for everywhere, here in counts)
    return uneven or environment.get("SLURM_NNODES", "1") != "1"


def _common_level(processor: Mapping[str, str]) -> str | None:
    if processor["machine"] == "x86_64":
        return "x86-64-v3" if set(processor.get("flags", "").split()) >= X86_LEVEL_3 else "x86-64"
    return "armv8-a" if processor["machine"] == "aarch64" else None


def cpuinfo() -> str:
    try:
        with Path("/proc/cpuinfo").open(errors="replace") as file:
            return file.read(1 << 14)
    except OSError:
        return ""
