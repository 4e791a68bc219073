"""How a run ended, as a status and in a sentence."""

from dataclasses import dataclass

from fdrom.assembly.cell_sizes import Squeeze


@dataclass(frozen=True)
class Shrinkage:
    """How much more one cell has shrunk than another."""

    collapsed: float = 1e-3  # it is flat, and no optimum on it can be trusted
    squeezed: float = 3e-2  # it may well be why a run has stalled


SHRINKAGE = Shrinkage()


@dataclass(frozen=True)
class Ending:
    """`status` is the optimizer's own. `failure` is why its last step failed, if it did."""

    status: str
    failure: str
    full_solves: int
    first_objective: float
    objective: float
    violated: list[str]
    violation: float

    def verdict(self, squeeze: Squeeze | None, is_limited: bool) -> tuple[str, str]:
        """The result's status and message. `is_limited` says that the limit on the cells' distortion is active."""
        status, message = self._of_the_optimizer()
        if is_limited:
            message += " The limit on the cells' distortion holds the shape back; a new mesh of it may gain more."
        if squeeze is None or squeeze.least >= SHRINKAGE.squeezed * max(1.0, squeeze.largest):
            return status, message
        cell = f"A cell of the mesh {squeeze.where} has {squeeze.least:.2g} times its first size"
        is_flat = squeeze.least < SHRINKAGE.collapsed * min(1.0, squeeze.largest)
        if self.status == "stalled" or (is_flat and self.status in ("converged", "infeasible")):
            return f"collapsed cell: {squeeze.where}", (
                f"Not converged after {self.full_solves} full solves; the objective is {self.objective:.8g}. {cell}."
                " Bound the shape control, constrain the geometry, or go on from this shape with a new mesh."
            )
        return status, f"{message} {cell}; check the result on a new mesh."

    def _of_the_optimizer(self) -> tuple[str, str]:
        solves = f"{self.full_solves} full solves"
        names = ", ".join(self.violated)
        if self.status == "converged":
            change = f"from {self.first_objective:.8g} to {self.objective:.8g}"
            return self.status, f"Converged in {solves}: the objective went {change}."
        if self.status == "infeasible":
            found = f"the least violation found is {self.violation:.3g}"
            return f"infeasible: {names}", f"No nearby design meets {names}; {found}."
        if self.status == "unbounded":
            found = f"it is {self.objective:.3g} after {solves}"
            return self.status, f"The objective keeps falling as the controls grow; {found}. Bound the controls."
        cause = f" The last step failed: {self.failure}." if self.failure else ""
        message = f"Not converged ({self.status}) after {solves}; the objective is {self.objective:.8g}.{cause}"
        return self.status, message
