"""Caches that travel, and a command line that is quick and quiet."""

import os
import subprocess
import sys
from importlib import metadata

import pytest

from fdrom.base import processor
from processes import ENVIRONMENT, FDROM, ROOT, run

OLD = "vendor_id\t: GenuineIntel\nmodel\t\t: 45\ncpu MHz\t\t: 2000.1\nflags\t\t: sse2 avx\n\nprocessor\t: 1\n"
NEW = OLD.replace("avx", " ".join(sorted(processor.X86_LEVEL_3)))
COMPILE = """
import sys
{first}
from fdrom.backend import compiler
from fdrom.base import processor
processor.cpuinfo = lambda: sys.argv[1]
compiler.key_the_kernel_cache()
from firedrake import *
assert abs(assemble(1 * dx(UnitIntervalMesh(2))) - 1) < 1e-14
"""
COUNT_QUESTIONS = """
import sys, pyop2.compilation
sys.addaudithook(lambda event, a: event == "subprocess.Popen" and "--version" in a[1] and print("asked for its name"))
{own}
"""


def flags(cpuinfo, given="", portable=False):
    return processor.flags(given, processor.described(cpuinfo) | {"machine": "x86_64"}, portable)


def test_the_flags_tell_processors_apart_and_keep_the_users_own():
    assert flags(OLD) == flags(OLD.replace("2000.1", "3100.7")) != flags(NEW)
    assert flags(OLD, flags(NEW, "-O2")) == flags(OLD, "-O2") == f"-O2 {flags(OLD)}"
    assert flags(OLD, "-march=znver2") == "-march=znver2"
    assert [flags(cpuinfo, portable=True).split()[-1] for cpuinfo in (OLD, NEW)] == [
        "-march=x86-64",
        "-march=x86-64-v3",
    ]


@pytest.mark.parametrize("first", ["", "import firedrake"], ids=["fdrom first", "Firedrake first"])
def test_another_processor_loads_no_kernel_of_the_first(tmp_path, first):
    counts = []
    for cpuinfo in (OLD, OLD, NEW):
        command = [sys.executable, "-c", COMPILE.format(first=first), cpuinfo]
        run(command, tmp_path, env={"PYOP2_CACHE_DIR": str(tmp_path / "cache")})
        counts.append(len(list((tmp_path / "cache").rglob("*.so"))))
    assert 0 < counts[0] == counts[1] == counts[2] / 2


@pytest.mark.parametrize("own", ["", "pyop2.compilation.set_default_compiler('mpicc')"], ids=["ours", "the user's"])
def test_a_run_asks_the_compiler_for_its_name_once(tmp_path, own):
    script = (ROOT / "demos" / "conduction.py").read_text()
    (tmp_path / "counted.py").write_text(f"{COUNT_QUESTIONS.format(own=own)}\n{script}")
    assert run([*FDROM, "run", "counted.py"], tmp_path).count("asked for its name") == 1


def test_a_portable_kernel_is_compiled_for_the_common_level(tmp_path):
    """PyOP2 passes -march=native too, and the compiler obeys the last."""
    compiler = tmp_path / "cc"
    compiler.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\nexec mpicc "$@"\n')
    compiler.chmod(0o755)
    script = (
        "import fdrom, functools, pyop2.compilation as c\n"
        f"c.Compiler.cc = {str(compiler)!r}\n"
        "from firedrake import *\n"
        "assemble(1 * dx(UnitIntervalMesh(2)))"
    )
    run(
        [sys.executable, "-c", script],
        tmp_path,
        env={"PYOP2_CACHE_DIR": str(tmp_path / "cache"), "FDROM_PORTABLE": "1"},
    )
    targets = [word for word in (tmp_path / "calls").read_text().split() if word.startswith("-march=")]
    assert targets and targets[-1] != "-march=native"


def test_scipy_is_new_enough_for_its_nnls():
    assert "scipy>=1.16" in metadata.requires("fdrom")


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("arguments", [["list"], ["--help"], ["run", "--help"], ["--version"]])
def test_a_closed_pipe_ends_quietly(arguments, unbuffered):
    environment = ENVIRONMENT | {"PYTHONUNBUFFERED": unbuffered}
    reader, writer = os.pipe()
    os.close(reader)  # as `head` does once it has its line
    with os.fdopen(writer) as pipe:
        done = subprocess.run([*FDROM, *arguments], stdout=pipe, stderr=subprocess.PIPE, env=environment, timeout=600)
    assert done.stderr == b""


def test_list_loads_neither_firedrake_nor_petsc(tmp_path):
    imports = run([sys.executable, "-X", "importtime", "-m", "fdrom", "list"], tmp_path)
    assert "airfoil" in imports and not [
        name for name in ("firedrake", "petsc4py", "matplotlib") if f" {name}" in imports
    ]
