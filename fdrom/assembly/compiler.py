"""PyOP2 asks the C compiler for its name and version whenever it loads a kernel, even one from its cache."""

from petsctools import get_petscvariables
from pyop2 import compilation


def identify_the_compiler_once() -> None:
    """All ranks of the job call this. A compiler that the user has set stays."""
    if compilation._compiler is None:
        compilation.set_default_compiler(get_petscvariables()["CC"])
