"""A tape's functional as a weighted sum of integrals. A time loop makes it too long for a formula."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import sympy
import ufl
from pyadjoint import Block
from ufl.classes import Division, Product, Sum
from ufl.core.expr import Expr

from fdrom.assembly.quadrature_degree import frozen
from fdrom.backend import tape as backend
from fdrom.backend.tape import BlockVariable
from fdrom.statement.dependence import terminals
from fdrom.tape.blocks import refusal
from fdrom.tape.reading import Recording
from fdrom.tape.tolerances import LOOPS


def weighted_integrals(tape: Recording) -> tuple[dict[Block, float], float]:
    """The factor on each assembly that depends on a control, and the constant that is added."""
    factors = defaultdict(float, {tape.result: 1.0})
    integrals: dict[Block, float] = {}
    constant = 0.0
    for block in reversed(tape.needed):
        factor = sum(factors.pop(variable, 0.0) for variable in block.get_outputs())
        if not factor:
            continue
        if isinstance(block, backend.AssembleBlock) and isinstance(backend.assembled(block), ufl.Form):
            integrals[block] = factor
        elif isinstance(block, backend.ArithmeticBlock):
            inputs = block.get_dependencies()
            known = tuple(None if v in tape.varying else float(v.saved_output) for v in inputs)
            offset, derivatives = _affine(backend.formula(block), known)
            constant += factor * offset
            for variable, derivative in zip(inputs, derivatives, strict=True):
                factors[variable] += factor * derivative
        else:
            raise refusal(f"its functional comes from a {type(block).__name__}, not from integrals and arithmetic")
    return dict(reversed(integrals.items())), constant


def by_step(tape: Recording, block: Block, stepwise: set[BlockVariable]) -> list[Block]:
    """An assembly, taken apart into its terms if it reads the `stepwise` controls of many steps."""
    controls = {id(v.output) for v in tape.inputs(block) if tape.origin(v) in stepwise}

    def is_wide(expression: Expr) -> bool:
        return sum(id(terminal) in controls for terminal in terminals(expression)) > LOOPS.control_lags + 1

    def terms(integrand: Expr) -> Iterator[Expr]:
        pending = [integrand]
        while pending:
            whole = pending.pop()
            if isinstance(whole, Sum):
                pending += whole.ufl_operands
            elif isinstance(whole, Product | Division) and is_wide(whole):
                a, b = whole.ufl_operands
                if is_wide(a) and not is_wide(b):
                    yield from (type(whole)(term, b) for term in terms(a))
                elif is_wide(b) and not is_wide(a) and isinstance(whole, Product):
                    yield from (a * term for term in terms(b))
                else:
                    yield whole
            else:
                yield whole

    form = backend.assembled(block)
    if not is_wide(form):
        return [block]
    parts = [i.reconstruct(integrand=term) for i in frozen(form).integrals() for term in terms(i.integrand())]
    return [tape.part_of(block, ufl.Form([part])) for part in parts]


@cache
def _affine(operator: Any, known: tuple[float | None, ...]) -> tuple[float, list[float]]:
    """An operator's value where its unknown inputs are zero, and its derivative by each input."""
    symbols = sympy.symbols(f"x:{len(known)}", real=True)
    formula = operator(
        *(symbol if value is None else sympy.Float(value, 17) for symbol, value in zip(symbols, known, strict=True))
    )
    derivatives = [sympy.diff(formula, symbol) for symbol in symbols]
    if not all(derivative.is_number for derivative in derivatives):
        raise refusal(
            "it has a time loop, and its functional is not a sum of integrals with fixed factors; state the problem"
            " with fdrom.TimeSteps and fdrom.Functional"
        )
    return float(formula.subs(dict.fromkeys(symbols, 0))), [float(derivative) for derivative in derivatives]
