"""What `from_pyadjoint` is given: a reduced functional of any kind, alone or in an optimization problem."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pyadjoint
import ufl
from firedrake.adjoint import EnsembleReducedFunctional
from firedrake.adjoint.ufl_constraints import UFLConstraint
from pyadjoint import ReducedFunctional
from pyadjoint.optimization.constraints import EqualityConstraint, MergedConstraints
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from fdrom.base import InputError
from fdrom.statement.constraints import Constraint
from fdrom.statement.controls import Limit
from fdrom.statement.functionals import integrals_of
from fdrom.tape.blocks import refusal
from fdrom.tape.taped_controls import Bounds


@dataclass(frozen=True)
class Given:
    """The objective is `sign` times the `functional`, which is built on the tape of the `plain` one, if that is known.

    `chosen` are the numbers of the controls that may change. The `programmed` constraints are pyadjoint's, in Python.
    """

    functional: AbstractReducedFunctional
    plain: ReducedFunctional | None
    sign: float
    chosen: list[int]
    bounds: Bounds
    constraints: list[Constraint]
    programmed: list[Any]

    @classmethod
    def of(cls, given: Any, lower: Limit, upper: Limit, constraints: Any) -> "Given":
        listed = list(constraints) if isinstance(constraints, Iterable) else [constraints] * (constraints is not None)
        sign = -1.0 if isinstance(given, MaximizationProblem) else 1.0
        if isinstance(given, OptimizationProblem):
            if given.bounds is not None:
                if lower is not None or upper is not None:
                    raise InputError(f"this {type(given).__name__} has bounds, so leave out `lower` and `upper`")
                lower, upper = map(list, zip(*given.bounds, strict=True))
            listed = [given.constraints, *listed] if given.constraints is not None else listed
            given = given.reduced_functional
        functional = given.rf if isinstance(given, ReducedFunctionalNumPy) else given
        if not isinstance(functional, AbstractReducedFunctional):
            wanted = "a pyadjoint ReducedFunctional or MinimizationProblem"
            raise InputError(f"from_pyadjoint needs {wanted}, not {type(functional).__name__}")
        functional, plain = _unwrapped(functional)
        count = len(functional.controls)
        chosen = [range(count)[number] for number in (plain and plain.derivative_components) or range(count)]
        variables = [functional.controls[number].block_variable for number in chosen]
        bounds = dict(
            zip(variables, zip(*(_each(own, count, chosen) for own in (lower, upper)), strict=True), strict=True)
        )
        if len(bounds) < len(variables):
            raise InputError("a control is listed twice; join the two into one control")
        listed = [_as_ours(own, functional) for merged in listed for own in _unmerged(merged)]
        ours = [own for own in listed if isinstance(own, Constraint)]
        return cls(functional, plain, sign, chosen, bounds, ours, [own for own in listed if own not in ours])

    @property
    def controls(self) -> list[pyadjoint.Control]:
        return [self.functional.controls[number] for number in self.chosen]

    @property
    def limited_forms(self) -> list[ufl.Form]:
        return [form for constraint in self.constraints for form in integrals_of(constraint.form)]

    @property
    def off_the_tape(self) -> str | None:
        """What it computes that is not on its tape, if anything."""
        functional = self.functional
        kind = type(functional)
        for name in ("__call__", "derivative"):
            if getattr(kind, name) is not getattr(ReducedFunctional, name) or name in vars(functional):
                return f"its {kind.__name__} has a {name} of its own, which is not on the tape"
        if self.programmed:
            return f"its constraint {type(self.programmed[0]).__name__} is a Python class, and no form"
        return None


def _unwrapped(functional: AbstractReducedFunctional) -> tuple[AbstractReducedFunctional, ReducedFunctional | None]:
    plain = functional if isinstance(functional, ReducedFunctional) else None
    if isinstance(functional, EnsembleReducedFunctional):
        plain = functional.local_reduced_functional
        if functional.ensemble.ensemble_comm.size > 1 and not functional.scatter_control:
            raise refusal("the members of its ensemble have controls of their own; optimize each by itself")
        is_alone = functional.ensemble.ensemble_comm.size == 1 and not functional.gather_functional
        functional = plain if is_alone and type(functional) is EnsembleReducedFunctional else functional
    if plain is not None and not isinstance(plain.functional, float):
        raise refusal(f"its functional is a {type(plain.functional).__name__}, and not one number")
    return functional, plain


def _each(bound: Limit, count: int, chosen: list[int]) -> list[Any]:
    if not isinstance(bound, list | tuple):
        return [bound] * len(chosen)
    if len(bound) not in (count, len(chosen)):
        raise InputError(f"a list of bounds needs one entry for each of the {count} controls")
    return [bound[number] for number in chosen] if len(bound) == count else list(bound)


def _unmerged(constraint: Any) -> list[Any]:
    return list(constraint) if isinstance(constraint, MergedConstraints) else [constraint]


def _as_ours(constraint: Any, functional: AbstractReducedFunctional) -> Any:
    """Firedrake's constraint is a form in a copy of the only control."""
    if isinstance(constraint, UFLConstraint):
        if len(functional.controls) > 1:
            raise InputError("a UFL constraint of Firedrake's takes one control; give its form to fdrom.Constraint")
        form = ufl.replace(constraint.form, {constraint.u: functional.controls[0].control})
        return Constraint(form, lower=0, upper=0 if isinstance(constraint, EqualityConstraint) else None)
    if not isinstance(constraint, Constraint | pyadjoint.optimization.constraints.Constraint):
        kind = type(constraint).__name__
        advice = "write [fdrom.Constraint(u * dx, upper=1)]"
        raise InputError(f"each of the constraints must be wrapped in fdrom.Constraint, but one is a {kind}; {advice}")
    return constraint
