"""The loop over entities around an element kernel, as a C function that takes plain arrays.

PyOP2's own loop would pass through Loopy with the kernel, and be linked to PETSc. Compiling then takes twice as long.
"""

import ctypes
import re
from collections.abc import Callable

import loopy
import numpy as np
from firedrake.petsc import PETSc
from pyop2.caching import disk_only_cache, memory_cache
from pyop2.compilation import load

from fdrom.backend.kernels import LocalKernel
from fdrom.base import Comm

LOOP = """
void loop(int64_t start, int64_t stop, {parameters})
{{
  for (int64_t n = start; n < stop; ++n)
  {{
    {gathers}
    {name}({arguments});
  }}
}}
"""
GATHER = """
    {type} local{n}[{size}];
    for (int i = 0; i < {size}; ++i) local{n}[i] = input{n}[table{n}[n * {size} + i]];
"""


def compiled_loop(kernel: LocalKernel, output_size: int, input_sizes: list[int], comm: Comm) -> Callable[..., None]:
    """`loop(start, stop, output, *inputs, *tables)`, which takes addresses and adds to a row of output for each entity.

    The sizes count the numbers for one entity. A function is read through a table, a constant is the same for all
    entities, and any other input has a row for each.
    """
    code = _kernel_in_c(comm, kernel) + _loop_in_c(kernel, output_size, input_sizes)
    loop = load(code, "c", ldargs=("-lm",), comm=comm).loop
    tables = sum(source.kind == "function" for source in kernel.sources)
    loop.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * (1 + len(input_sizes) + tables)
    loop.restype = None
    return loop


def unused_inputs(kernel: LocalKernel, comm: Comm) -> frozenset[int]:
    """The places of the constants that it takes but does not read. A derivative gets all those of its form."""
    code = _kernel_in_c(comm, kernel)
    arguments = enumerate(zip(kernel.sources, kernel.code.default_entrypoint.args[1:], strict=True))
    constants = {place: argument.name for place, (source, argument) in arguments if source.kind == "constant"}
    return frozenset(place for place, name in constants.items() if len(re.findall(rf"\b{name}\b", code)) == 1)


def _key(_: Comm, kernel: LocalKernel) -> tuple[str, ...]:
    """With the arguments, as this cache may outlive a version of TSFC."""
    return "fdrom kernel", kernel.key, *(f"{own.name} {own.shape}" for own in kernel.code.default_entrypoint.args)


@memory_cache(hashkey=_key)
@disk_only_cache(hashkey=_key, bcast=True)
def _kernel_in_c(comm: Comm, kernel: LocalKernel) -> str:
    """It is static, so that the compiler may inline it. The cache needs `comm`, and gives all ranks one text."""
    heading = f"void {kernel.code.default_entrypoint.name}("
    return loopy.generate_code_v2(kernel.code).device_code().replace(heading, f"static {heading}")


def _loop_in_c(kernel: LocalKernel, output_size: int, input_sizes: list[int]) -> str:
    entry = kernel.code.default_entrypoint
    output_type, *types = (entry.target.dtype_to_typename(argument.dtype) for argument in entry.args)
    inputs = [f"{output_type} *restrict output"]
    tables = []
    gathers = []
    arguments = [f"output + n * {output_size}"]
    for n, (source, size, type_) in enumerate(zip(kernel.sources, input_sizes, types, strict=True)):
        inputs.append(f"const {type_} *restrict input{n}")
        if source.kind == "function":
            tables.append(f"const {np.dtype(PETSc.IntType).name}_t *restrict table{n}")
            gathers.append(GATHER.format(type=type_, n=n, size=size))
            arguments.append(f"local{n}")
        else:
            arguments.append(f"input{n}" if source.kind == "constant" else f"input{n} + n * {size}")
    return "\n#include <stdint.h>\n" + LOOP.format(
        parameters=", ".join(inputs + tables), gathers="".join(gathers), name=entry.name, arguments=", ".join(arguments)
    )
