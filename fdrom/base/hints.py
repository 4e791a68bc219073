"""Hints in error messages, for mistyped names and for the spellings of other optimizers."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from fdrom.base.errors import CallError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def _spellings(table: Mapping[str, str]) -> dict[str, str]:
    return {name: advice for names, advice in table.items() for name in names.split()}


KEYWORDS = _spellings(
    {
        "bounds lb ub min max minimum maximum": "bounds are `lower` and `upper`, of each Control or Constraint",
        "dt": "the times set each step's length, and `step` takes the Constant that holds it",
    }
)
OPTIONS = _spellings(
    {
        "tol ftol gtol rtol tolerance": "write optimality_tolerance",
        "disp iprint print_level": "write verbose=True",
        "bounds lower upper": "give each fdrom.Control its `lower` and `upper`",
        "constraints controls objective bcs solver_parameters": "give it to the fdrom.Problem",
        "x0": "each control starts at its present value, so assign to it first",
    }
)
RESULTS = _spellings(
    {"x": "controls", "fun": "objective", "success": "converged", "nfev": "counts.full_solves", "nit": "history"}
)
NAMES = _spellings(
    {
        "maximize maximise": "minimize the negative of the objective",
        "ReducedFunctional": "state an fdrom.Problem, or pass pyadjoint's to fdrom.from_pyadjoint",
    }
)


def nearest(name: str, known: Iterable[str], cutoff: float = 0.7) -> str | None:
    """The known name that was likely meant. It may stand in a group, as `radius` does in `trust_region.radius`."""
    known = list(known)
    grouped = [dotted for dotted in known if dotted.endswith(f".{name}")]
    return next(iter(grouped + difflib.get_close_matches(name, known, n=1, cutoff=cutoff)), None)


def check_takes(function: Any, name: str, *arguments: str) -> None:
    """That a user's function, if there is one, can be called with so many arguments."""
    if function is None:
        return
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:  # a built-in one may have no signature
        return
    except TypeError:
        raise CallError(f"`{name}` must be a function such as `def {name}({', '.join(arguments)})`") from None


def called_as(example: str) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """A call that does not fit the signature gets the cause and this example, in the place of Python's message."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        signature = inspect.signature(function)

        @wraps(function)
        def checked(*given: Arguments.args, **named: Arguments.kwargs) -> Returned:
            try:
                signature.bind(*given, **named)
            except TypeError as error:
                cause = _cause(signature, len(given), named) or str(error)
                raise CallError(f"{example.partition('(')[0]}: {cause}. Write {example}") from None
            return function(*given, **named)

        return checked

    return decorate


def _cause(signature: inspect.Signature, count: int, named: Mapping[str, Any]) -> str | None:
    known = signature.parameters
    by_position = [name for name, parameter in known.items() if parameter.kind is parameter.POSITIONAL_OR_KEYWORD]
    if count > len(by_position):
        return f"all after `{by_position[-1]}` go by keyword"
    for name in (name for name in named if name not in known):
        cause = f"there is no argument `{name}`"
        if name in KEYWORDS:
            return f"{cause}; {KEYWORDS[name]}"
        close = nearest(name, known)
        return f"{cause}; the nearest is `{close}`" if close else cause
    if "J" in named and "objective" in known and "objective" not in named:
        return "`objective` is missing; `J` is the Jacobian, as in Firedrake's solve"
    return None
