"""Checksums of a problem's parts, to tell on resuming which of them were edited since the checkpoint."""

import hashlib
import logging
from collections.abc import Mapping

import ufl

from fdrom.api.problem import Problem
from fdrom.statement.boundary import boundary_data, indices_of
from fdrom.statement.dependence import expression_signature
from fdrom.statement.functionals import Measured, expressions_of, inputs_of, integrals_of

logger = logging.getLogger("fdrom")


def fingerprints(problem: Problem) -> dict[str, str]:
    """A checksum of how each part is written. The values of coefficients are not in it."""
    parts: dict[str, list] = {
        "the residual": [equation.residual.signature() for equation in problem.equations],
        "the boundary conditions": [
            (expression_signature(boundary_data(c), problem.mesh), str(c.sub_domain), indices_of(c))
            for equation in problem.equations
            for c in equation.bcs
        ],
        "the constraints' bounds": [(c.lower, c.upper) for c in problem.constraints],
    }
    if problem.time is not None:
        parts["the times"] = [
            problem.time.times.tolist(),
            *(c.knots.tolist() for c in problem.controls if c.knots is not None),
        ]
    if problem.scenarios is not None:
        parts["the scenarios' weights"] = problem.scenarios.weights.tolist()
    if priors := [c.prior for c in problem.controls if c.prior is not None]:
        parts["the priors"] = [own.signature() if isinstance(own, ufl.Form) else type(own).__name__ for own in priors]
    if problem.stages.values:
        parts["the continuation"] = [values.tolist() for values in problem.stages.values.values()]
    outputs = [problem.objective, *(constraint.form for constraint in problem.constraints)]
    for name, output in zip(["the objective", *problem.constraint_names], outputs, strict=True):
        functions = [expression_signature(expression, problem.mesh) for expression in expressions_of(output)]
        measures = [own.measure for own in inputs_of(output) if isinstance(own, Measured)]
        parts[name] = [*functions, *measures, *(form.signature() for form in integrals_of(output))]
    return {name: hashlib.sha256(repr(part).encode()).hexdigest()[:16] for name, part in parts.items()}


def warn_of_edits(stored: Mapping[str, str], present: Mapping[str, str]) -> None:
    """Only a warning, as a new Firedrake may write the same form in another way. The driver compares the values."""
    if edited := [name for name, checksum in present.items() if stored and stored.get(name) != checksum]:
        logger.warning("Changed since the checkpoint was written: %s.", ", ".join(edited))
