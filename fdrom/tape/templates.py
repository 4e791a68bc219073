"""A form or an expression, apart from the functions, constants and numbers in it.

Two have the same `kind` if they are written alike. UFL's signature would tell apart what a loop does with swapped
functions, or with another number in each step.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import ufl
from ufl import classes
from ufl.core.expr import Expr

from fdrom.backend.forms import rebuilt
from fdrom.tape.blocks import Unreadable

LEAVES = (fd.Function, fd.Cofunction, fd.Constant)
Leaf: TypeAlias = fd.Function | fd.Cofunction | fd.Constant


class Spot(NamedTuple):
    """Where a number stands: the id of a node, and the place among its operands."""

    node: int
    place: int


@dataclass(frozen=True, eq=False)
class Template:
    """`leaves` are in an order that is the same for all of its `kind`, and do not hold a solve's `unknown`."""

    source: Any
    unknown: fd.Function | None
    kind: int
    leaves: list[Leaf]
    orders: dict[int, list[int]]  # for the id of each node, the places of its operands in that order

    def numbers_like(self, other: "Template") -> dict[Spot, float]:
        """The numbers that another of its kind has at each spot of this one."""
        found: dict[Spot, float] = {}
        seen = set()
        pending: list[tuple[Any, Any]] = [((self.source,), (other.source,))]
        while pending:
            ours, theirs = pending.pop()
            is_root = isinstance(ours, tuple)
            places = (
                zip([0], [0], strict=True)
                if is_root
                else zip(self.orders[id(ours)], other.orders[id(theirs)], strict=True)
            )
            for place, own_place in places:
                a = operands(ours)[place]
                b = operands(theirs)[own_place]
                if _is_number(ours, place):
                    if found.setdefault(Spot(0 if is_root else id(ours), place), float(b)) != float(b):
                        raise Unreadable("a number in one of its forms changes from step to step in several ways")
                elif operands(a) and (id(a), id(b)) not in seen:
                    seen.add((id(a), id(b)))
                    pending.append((a, b))
        return found

    def with_numbers(self, changes: Mapping[Spot, Expr]) -> Any:
        """The source, with expressions in the place of some of its numbers."""
        if not changes or Spot(0, 0) in changes:
            return changes.get(Spot(0, 0), self.source)
        built: dict[int, Any] = {}
        for node in _bottom_up(self.source):
            old = operands(node)
            new = [changes.get(Spot(id(node), place), built[id(own)]) for place, own in enumerate(old)]
            built[id(node)] = node if all(a is b for a, b in zip(old, new, strict=True)) else _with_operands(node, new)
        return built[id(self.source)]


class Templates:
    """Makes each one once, and numbers their kinds."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], Template] = {}
        self._kinds: dict[Hashable, int] = {}

    def number(self, key: Hashable) -> int:
        return self._kinds.setdefault(key, len(self._kinds))

    def of(self, source: Any, unknown: fd.Function | None = None) -> Template:
        if (key := (id(source), id(unknown))) not in self._known:  # the template keeps both, and so their ids
            self._known[key] = self._made(source, unknown)
        return self._known[key]

    def _made(self, source: Any, unknown: fd.Function | None) -> Template:
        # UFL sorts the terms of a sum by their functions' ages. Here they go by their shapes, without any names.
        shapes: dict[int, int] = {}
        orders: dict[int, list[int]] = {}
        for node in _bottom_up(source):
            own = [0 if _is_number(node, i) else shapes[id(operand)] for i, operand in enumerate(operands(node))]
            order = list(range(len(own)))
            orders[id(node)] = (
                sorted(order, key=own.__getitem__) if isinstance(node, classes.Sum | classes.Product) else order
            )
            shapes[id(node)] = 1 + self.number((_token(node, unknown, None), *(own[i] for i in orders[id(node)])))
        names: dict[Any, int] = {}
        kinds: dict[int, int] = {}
        for node in _bottom_up(source, orders):
            parts = (-1 if _is_number(node, i) else kinds[id(operands(node)[i])] for i in orders[id(node)])
            kinds[id(node)] = self.number((_token(node, unknown, names), *parts))
        leaves = [name for name in names if isinstance(name, LEAVES)]
        return Template(source, unknown, -1 if _is_number((source,), 0) else kinds[id(source)], leaves, orders)


def operands(node: Any) -> tuple[Any, ...]:
    if isinstance(node, tuple):
        return node
    if isinstance(node, ufl.Form):
        return tuple(integral.integrand() for integral in node.integrals())
    if isinstance(node, ufl.FormSum):
        return (*node.weights(), *node.components())
    if isinstance(node, ufl.Interpolate):
        return tuple(node.argument_slots())
    return () if isinstance(node, (*LEAVES, ufl.Coargument, ufl.ZeroBaseForm)) else getattr(node, "ufl_operands", ())


def _with_operands(node: Any, new: list[Any]) -> Any:
    if isinstance(node, ufl.Form):
        return ufl.Form([own.reconstruct(integrand=e) for own, e in zip(node.integrals(), new, strict=True)])
    if isinstance(node, ufl.FormSum):
        return ufl.FormSum(*zip(new[len(new) // 2 :], new[: len(new) // 2], strict=True))
    return rebuilt(node, new[::-1] if isinstance(node, ufl.Interpolate) else new)


def _is_number(parent: Any, place: int) -> bool:
    """An exponent sets the quadrature's degree, and so belongs to the kind, as a Bessel function's order does."""
    is_fixed = isinstance(parent, classes.BesselFunction) or (isinstance(parent, classes.Power) and place == 1)
    return isinstance(operands(parent)[place], classes.RealValue | float | int) and not is_fixed


def _bottom_up(source: Any, orders: dict[int, list[int]] | None = None) -> Iterator[Any]:
    """Each node once, after its operands. A sum may be far deeper than Python's stack."""
    seen: set[int] = set()
    pending = [(source, False)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            own = operands(node)
            pending.append((node, True))
            pending += [(own[place], False) for place in reversed(orders[id(node)] if orders else range(len(own)))]


def _token(node: Any, unknown: fd.Function | None, names: dict[Any, int] | None) -> Hashable:
    """What a node is, without its operands. `names` numbers the leaves, labels and indices as they first appear."""

    def name(named: Any) -> int:
        return 0 if names is None else names.setdefault(named, len(names))

    if unknown is not None and node is unknown:
        return "unknown", node.function_space()
    if isinstance(node, LEAVES):
        return name(node), node.ufl_shape if isinstance(node, fd.Constant) else node.function_space()
    if isinstance(node, ufl.Form):
        integrals = node.integrals()
        return tuple((i.integral_type(), i.subdomain_id(), repr(i.metadata()), id(i.ufl_domain())) for i in integrals)
    if isinstance(node, classes.MultiIndex):
        return tuple(int(i) if isinstance(i, classes.FixedIndex) else (name(i.count()),) for i in node)
    if isinstance(node, classes.Zero):
        return "zero", node.ufl_shape, tuple(map(name, node.ufl_free_indices))
    if isinstance(node, classes.Label):
        return "label", name(("label", node.count()))
    if isinstance(node, ufl.Argument | ufl.Coargument):
        return "argument", node.number(), node.ufl_function_space()
    return type(node).__name__, None if operands(node) else repr(node)
