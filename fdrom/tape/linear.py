"""A tape's functional as a weighted sum of integrals. A time loop makes it too long for a formula."""

from collections import defaultdict
from functools import cache
from typing import Any

import sympy
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint import Block
from pyadjoint.adjfloat import AdjFloatExprBlock

from fdrom.tape.reading import Recording, refusal


def weighted_integrals(tape: Recording) -> tuple[dict[Block, float], float]:
    """The factor on each assembly that depends on a control, and the constant that is added."""
    factors, integrals, constant = defaultdict(float, {tape.result: 1.0}), dict[Block, float](), 0.0
    for block in reversed(tape.needed):
        factor = sum(factors.pop(variable, 0.0) for variable in block.get_outputs())
        if not factor:
            continue
        if isinstance(block, blocks.AssembleBlock) and isinstance(block.form, ufl.Form):
            integrals[block] = factor
        elif isinstance(block, AdjFloatExprBlock):
            inputs = block.get_dependencies()
            known = tuple(None if v in tape.varying else float(v.saved_output) for v in inputs)
            offset, slopes = _affine(block._operator.sp_operator, known)
            constant += factor * offset
            for variable, slope in zip(inputs, slopes, strict=True):
                factors[variable] += factor * slope
        else:
            raise refusal(f"its functional comes from a {type(block).__name__}, not from integrals and arithmetic")
    return dict(reversed(integrals.items())), constant


@cache
def _affine(operator: Any, known: tuple[float | None, ...]) -> tuple[float, list[float]]:
    """An operator's value where its unknown inputs are zero, and its slope by each input."""
    symbols = sympy.symbols(f"x:{len(known)}", real=True)
    formula = operator(
        *(symbol if value is None else sympy.Float(value, 17) for symbol, value in zip(symbols, known, strict=True))
    )
    slopes = [sympy.diff(formula, symbol) for symbol in symbols]
    if not all(slope.is_number for slope in slopes):
        raise refusal(
            "it has a time loop, and its functional is not a sum of integrals with fixed factors; state the problem"
            " with fdrom.TimeSteps and fdrom.Functional"
        )
    return float(formula.subs(dict.fromkeys(symbols, 0))), [float(slope) for slope in slopes]
