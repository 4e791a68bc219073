"""The reduced basis at each centre, from the sensitivities, the adjoints and earlier snapshots."""

import logging

import numpy as np

from fdrom.arrays import Array
from fdrom.errors import SolveError
from fdrom.fem.system import System
from fdrom.models.full import FullPoint
from fdrom.models.galerkin import Linearization
from fdrom.models.scaling import state_norm
from fdrom.optimize.protocol import Demand
from fdrom.options import ReductionOptions
from fdrom.reduction.basis import Pod, gram_schmidt

logger = logging.getLogger("fdrom")

# How far the sensitivities may drift before they are renewed. With a factorization at hand, that is cheap.
DIRECT_DRIFT, ITERATIVE_DRIFT = 1e-3, 0.5


class Snapshots:
    def __init__(self, system: System, options: ReductionOptions) -> None:
        self.system, self.options, self.mass = system, options, system.mass.mat
        self.states, self.adjoints = (Pod(self.mass, 2 * options.pod_modes + 1) for _ in range(2))
        self.sensitivities: Array | None = None
        self.drift = 0.0
        self._last: tuple[Array, Array] | None = None

    def forget(self, keep: int) -> None:
        self.states.keep_latest(keep + 1)
        self.adjoints.keep_latest(keep)

    def project(self, point: FullPoint, demand: Demand) -> tuple[Array, Linearization]:
        """A basis on which the Galerkin model is regular, and its linearization; or a `SolveError`."""
        options = self.options
        self._follow(point)
        with self.system.ledger.doing("basis"):
            # The paper's basis has the one adjoint of the augmented Lagrangian.
            mixed = point.adjoints @ (point.mix(demand.multipliers) @ point.slopes)[:, None]
            adjoints = mixed if options.rows == "paper" else point.adjoints
            columns = [
                adjoints,
                self.states.modes(options.pod_modes, options.basis == "affine"),
                self.adjoints.modes(options.pod_modes),
            ]
            if options.basis == "linear":
                columns.insert(0, self.system.homogeneous(point.u[:, None]))
            self.adjoints.add(mixed)
        while True:
            try:
                return self._regular(point, np.hstack(columns))
            except SolveError:
                if not self.drift or options.sensitivities == "initial":
                    raise
                self.sensitivities, self.drift = point.sensitivities, 0.0

    def _follow(self, point: FullPoint) -> None:
        """Take in a new centre. How badly the sensitivities predicted it tells how far they have drifted."""
        if self._last is not None and self._last[0] is point.x:
            return
        if self._last is not None and self.sensitivities is not None:
            change = point.u - self._last[1]
            miss = state_norm(point, change - self.sensitivities @ (point.x - self._last[0]))
            self.drift += miss / (state_norm(point, change) or np.inf)
        allowed = DIRECT_DRIFT if self.system.jacobian.inverse.is_direct else ITERATIVE_DRIFT
        if self.sensitivities is None or (self.drift > allowed and self.options.sensitivities == "fresh"):
            self.sensitivities, self.drift = point.sensitivities, 0.0
        self._last = (point.x, point.u)
        with self.system.ledger.doing("basis"):
            self.states.add(self.system.homogeneous(point.u[:, None]))

    def _regular(self, point: FullPoint, others: Array) -> tuple[Array, Linearization]:
        assert self.sensitivities is not None
        count, ledger = len(point.x), self.system.ledger
        steps = np.eye(count) if point.model.whitened is None else point.model.whitened[0]
        with ledger.doing("basis"):
            basis, coordinates = gram_schmidt(
                self.mass, np.hstack([self.system.homogeneous(self.sensitivities @ steps), others])
            )
        # Krylov solves leave errors in the sensitivities that the projection may well mend.
        known, slack = coordinates[:, :count], 0.03 if self.system.jacobian.inverse.is_direct else 0.3
        for _ in range(3):
            with ledger.doing("basis"):
                linear = Linearization.projected(point, basis)
            if not linear.size:
                return basis, linear
            _, singular, right = np.linalg.svd(linear.jacobian)
            if singular[-1] > 1e-11 * singular[0]:
                miss = np.linalg.norm(
                    linear.sensitivities @ steps - np.pad(known, ((0, linear.size - len(known)), (0, 0)))
                )
                if (
                    self.options.sensitivities == "initial"
                    or miss <= (slack + 3 * self.drift) * np.linalg.norm(known) + 1e-300
                ):
                    return basis, linear
                if self.drift:
                    break
            # A supremizer J⁻ᵀ M φ is the test function that sees the direction φ best.
            weak = right[singular <= max(1e-8 * singular[0], singular[-1])]
            logger.debug("The reduced Jacobian is nearly singular; adding %d supremizers.", len(weak))
            supremizers = point.solve(self.system.mass.apply(basis @ weak.T), 1e-6, transpose=True)
            with ledger.doing("basis"):
                basis, _ = gram_schmidt(self.mass, self.system.homogeneous(supremizers), basis)
        raise SolveError("the reduced Jacobian is singular")
