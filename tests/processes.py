"""Real processes, as a user would start them."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FDROM = [str(Path(sys.executable).with_name("fdrom"))]
# Once this process has started MPI, its variables would make a child think that it is one of our ranks.
ENVIRONMENT = {
    key: value for key, value in os.environ.items() if not key.startswith(("OMPI_", "PMIX_", "ORTE_", "PYTEST_"))
} | {
    "PYTHONDONTWRITEBYTECODE": "",  # or each process would compile the package again
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}


def start(command, cwd, ranks=1, env=None):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )


def ranks_of(process):
    """The process numbers of what mpiexec has started."""
    return [int(number) for number in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def finish(process, status=0, timeout=600):
    """The output, once the exit status has been checked."""
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.terminate()
    assert process.returncode == status, output
    return output


def run(command, cwd, status=0, **settings):
    return finish(start(command, cwd, **settings), status)


def fdrom_command(*arguments, cwd, status=0, **settings):
    return run([*FDROM, *arguments], cwd, status, **settings)
