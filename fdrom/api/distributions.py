"""What a result says of the scenarios: the value in each of the quantities that the outputs hold."""

from typing import Any

from fdrom.base.text import distinct
from fdrom.models.full.point import FullPoint
from fdrom.statement.functionals import Measured, inputs_of
from fdrom.statement.problem import Statement
from fdrom.statement.risk_measures import WeightedSum
from fdrom.statement.scenario_outputs import ScenarioOutputs


def quantities_at(point: FullPoint) -> list[list[float]]:
    outputs = point.system.outputs
    return outputs.quantities(point.integrals).tolist() if isinstance(outputs, ScenarioOutputs) else []


def distributions(problem: Statement, before: list[list[float]], point: FullPoint) -> dict[str, Any]:
    """A quantity that several measures read stands once."""
    outputs = problem.outputs
    if not isinstance(outputs, ScenarioOutputs):
        return {}
    places = {id(own): place for own, place in zip(outputs.measured, outputs.places, strict=True)}
    found: dict[int, tuple[str, int]] = {}
    for name, output in zip(["the objective", *problem.constraint_names], problem.stated_outputs, strict=True):
        for own in (own for own in inputs_of(output) if isinstance(own, Measured)):
            where = name if isinstance(own.measure, WeightedSum) else f"{own.name} in {name}"
            found.setdefault(id(own.quantity), (f"within {where}", places[id(own)]))
    pairs = zip(problem.constraint_names, problem.constraints, strict=True)
    each = [(name, own.form) for name, own in pairs if own.is_in_every_scenario and not own.is_at_every_step]
    for place, (name, quantity) in enumerate(each, start=outputs.measured_count):
        found[id(quantity)] = (name, place)
    after = quantities_at(point)
    before = before if list(map(len, before)) == list(map(len, after)) else after  # a resumed script may be edited
    names = distinct(name for name, _ in found.values())
    quantities = [
        {"name": name, "before": before[place], "after": after[place]}
        for name, (_, place) in zip(names, found.values(), strict=True)
    ]
    return {"weights": outputs.scenario_weights.tolist(), "quantities": quantities}
