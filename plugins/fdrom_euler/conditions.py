"""Flight conditions, from the lists that a user gives."""

from dataclasses import dataclass, replace
from typing import TypeAlias

from fdrom import InputError

Numbers: TypeAlias = float | tuple[float, ...]
MOST_CONDITIONS = 32  # each has its own constraints and files, and a first solve from the free stream
STEEPEST = 20  # degrees, of the angle of attack


@dataclass(frozen=True)
class Condition:
    """With a `lift`, `alpha` is a first guess. The weights of all add up to one. One alone has the `number` zero."""

    mach: float
    alpha: float
    lift: float | None = None
    weight: float = 1.0
    number: int = 0

    @property
    def label(self) -> str:
        flight = f"Mach {self.mach:g} and " + (f"{self.alpha:g}°" if self.lift is None else f"a lift of {self.lift:g}")
        return f"condition {self.number} ({flight})" if self.number else flight

    def named(self, name: str) -> str:
        """A name for one of its quantities or files."""
        return f"{name}_{self.number}" if self.number else name

    def turned(self, offset: float) -> "Condition":
        """With the degrees that a mesh adds to the angle."""
        if abs(self.alpha + offset) > STEEPEST:
            raise InputError(
                f"alpha ({self.alpha:g}) and the mesh's AOA_OFFSET ({offset:g}) add up to over {STEEPEST}°"
            )
        return replace(self, alpha=self.alpha + offset)

    def check_lift(self, least: float | None, most: float | None) -> None:
        if self.lift is None:
            return
        if (least is not None and self.lift < least) or (most is not None and self.lift > most):
            raise InputError(f"the lift of {self.lift:g} lies outside min_lift and max_lift")


def conditions_of(mach: Numbers, alpha: Numbers, lift: Numbers | None, weights: Numbers) -> list[Condition]:
    """A single number serves every condition."""
    given = {"mach": mach, "alpha": alpha, "lift": lift, "weights": weights}
    lists = {name: list(value) if isinstance(value, tuple | list) else [value] for name, value in given.items()}
    longest = max(lists, key=lambda name: len(lists[name]))
    count = len(lists[longest])
    for name, values in lists.items():
        if not values:
            raise InputError(f"{name} is an empty list")
        if len(values) not in (1, count):
            raise InputError(f"{longest} has {count} entries and {name} has {len(values)}; give as many, or one")
    if count > MOST_CONDITIONS:
        raise InputError(f"there are {count} conditions, and the most is {MOST_CONDITIONS}")
    rows = list(zip(*(values * (count // len(values)) for values in lists.values()), strict=True))
    if len({row[:3] for row in rows}) < count:
        raise InputError("two conditions are the same: each needs its own mach, alpha or lift")
    if not (total := sum(row[3] for row in rows)) > 0:
        raise InputError("at least one of the weights must be above 0")
    numbered = enumerate(rows, start=1 if count > 1 else 0)
    return [Condition(speed, angle, load, share / total, number) for number, (speed, angle, load, share) in numbered]
