"""`sample`: draws from the true posterior."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.api.error_bars.by_control import ByControl
from fdrom.api.error_bars.centred import centred, say
from fdrom.api.error_bars.chain_file import ChainFile, Stored, reordered
from fdrom.api.error_bars.draws import Draws
from fdrom.api.error_bars.other_peaks import is_missed, peaks
from fdrom.api.error_bars.outputs import DrawnOutputs
from fdrom.api.gaussian_field import whole_number
from fdrom.api.problem import Problem, check_is_problem
from fdrom.api.result import Counts
from fdrom.base import Array, InputError
from fdrom.base.hints import called_as
from fdrom.base.interrupts import Interrupts
from fdrom.base.members import ALONE, Members
from fdrom.base.options import check_names
from fdrom.base.progress_bar import counted
from fdrom.base.text import distinct
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.posterior.chains import Exact, Positions, Sampler
from fdrom.models.posterior.record import Record
from fdrom.models.posterior.warm_up import WarmUp
from fdrom.statement.scenarios import Quantity
from fdrom.statement.validate_priors import check_all_have_priors
from fdrom.statement.validate_scenarios import check_members


@dataclass(frozen=True)
class Chains:
    most: int = 8  # by default; a batch of fewer wastes time in Python, and each further one needs its warm-up
    least: int = 4  # for R-hat; each also needs that many draws
    nodes: int = 4  # of each field, whose values are watched for the diagnostics
    checkpoints: int = 20  # in a run, as each writes all that was kept
    same: float = 1e-3  # a change in a stored log-posterior, or in an output's deviations, beyond the solver's errors


CHAINS = Chains()
# The streams of random numbers that one seed gives.
SPECTRUM, WARM_UP, DRAWS, PEAKS = range(4)


@called_as('fdrom.sample(problem, 1000, outputs={"name": form})')
def sample(
    problem: Problem,
    count: int,
    *,
    outputs: Mapping[str, Quantity] | None = None,
    seed: int = 0,
    chains: int | None = None,
    model: str = "auto",
    ensemble: fd.Ensemble | None = None,
    checkpoint: str | PathLike | None = None,
) -> Draws:
    """`count` draws in all from the true posterior, by Markov chains that start about the present optimum.

    It needs what `laplace` does. Bounds and constraints that do not hold the optimum cut the posterior off. `outputs`
    names forms, `Functional`s or `over_time`s to compute at each draw. There are four to eight `chains` by default, of
    equal length, so `count` may be rounded up. With `model="full"`, no reduced model makes the proposals.

    Firedrake's `ensemble` shares the chains out among its members. With a file as the `checkpoint`, the same call goes
    on where a killed one ended.
    """
    if not isinstance(checkpoint, str | PathLike | None):
        raise InputError(f"`checkpoint` must be the name of a file, not {checkpoint!r}")
    run = Sampling(problem, count, outputs or {}, seed, chains, model, ensemble)
    return run.run(None if checkpoint is None else ChainFile(Path(checkpoint)))


class Sampling:
    """One run. Every member of an ensemble takes the whole warm-up, so that the draws do not depend on their number."""

    def __init__(
        self,
        problem: Problem,
        count: int,
        outputs: Mapping[str, Quantity],
        seed: int = 0,
        chains: int | None = None,
        model: str = "auto",
        ensemble: fd.Ensemble | None = None,
    ) -> None:
        check_is_problem(problem, "sample")
        check_all_have_priors(problem, "sample")
        check_names(None, model, None)
        self.problem = problem
        self.members = _members(problem, ensemble)
        self.seed = whole_number(seed, "seed", 0)
        count = whole_number(count, "count", 1)
        self.chains = _usual_chains(count, self.members.size) if chains is None else whole_number(chains, "chains", 2)
        if self.chains < self.members.size:
            raise InputError(f"the ensemble has {self.members.size} members, but there are only {self.chains} chains")
        self.draws = math.ceil(whole_number(count, "count", CHAINS.least * self.chains) / self.chains)
        self.may_reduce = model != "full" and problem.replay is None and problem.members.size == 1
        self._drawn_outputs = DrawnOutputs(problem, outputs)
        self.outputs = self._drawn_outputs.names
        self._settings: dict[str, Any] = {
            "the seed": self.seed,
            "the chains": self.chains,
            "the draws in each chain": self.draws,
            "the outputs": self.outputs,
            "the controls' sizes": [control.size for control in problem.controls],
        }

    def _random(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *keys])

    def run(self, file: ChainFile | None, signals: tuple[int, ...] = ()) -> Draws:
        problem = self.problem
        stored = None if file is None else file.read(problem.comm, self._settings)
        with (
            Interrupts(problem.comm, signals) as interrupts,
            centred(problem, "sample", self._random(SPECTRUM), interrupts.poll) as likelihood,
            self._drawn_outputs.reader(likelihood.centre) as read,
        ):
            self.likelihood = likelihood
            self.by_control = ByControl(problem, likelihood.system.controls)
            generators = [self._random(WARM_UP, chain) for chain in range(self.chains)]
            warm = WarmUp(likelihood, generators, self.may_reduce)
            stored = self._start(warm) if stored is None else reordered(stored, np.argsort(self._order))
            stored = self._advance(replace(warm.sampler, outputs=read, output_count=len(self.outputs)), stored, file)
            draws = self._result(stored)
            draws.model = "full" if warm.sampler.reduced is None else "rom"
        if self.members.is_first:
            say(problem, draws.doubts)
        return draws

    @property
    def _order(self) -> Array:
        return self.likelihood.gaussian.noise.order

    def _numbers(self) -> list[tuple[str, int]]:
        """The controls that are watched, with their places: all numbers, and a few nodes of each field."""
        numbers = self.by_control.numbers()
        for name, group in zip(self.by_control.names, self.by_control.groups, strict=True):
            if group.control.is_field:
                places = self._order[group.at][:: math.ceil(group.size / CHAINS.nodes)]
                numbers += [(f"{name} at node {number + 1}", int(place)) for number, place in enumerate(places)]
        return numbers

    def _start(self, warm: WarmUp) -> Stored:
        likelihood = self.likelihood
        record = Record.empty(warm.departures.changes, self.draws, len(self.outputs) + len(self._numbers()) + 2)
        return Stored(0, likelihood.centre.x, np.zeros(0), record, dict(likelihood.system.counts), 0)

    def _advance(self, sampler: Sampler, stored: Stored, file: ChainFile | None) -> Stored:
        """This member's chains, to their ends. Returns those of all."""
        likelihood = self.likelihood
        system = likelihood.system
        own = self.members.share_of(self.chains)
        record = stored.record.of_chains(own)
        shift = stored.centre - likelihood.centre.x  # a resumed run has found the optimum again
        counts = system.counts
        failures = likelihood.failures
        with self.members.agreeing():
            positions, exact = self._at(sampler, record.changes + shift)
            if stored.done:
                assert file is not None
                rises = self._densities(positions, exact) - stored.densities[own]
                self._check_is_same(file.path, record, stored.done, rises, exact)
        places = [place for _, place in self._numbers()]
        length = math.ceil(self.draws / CHAINS.checkpoints)
        latest = stored
        with counted(system.comm, range(stored.done, self.draws, length), "draws") as firsts:
            for first in firsts:
                with self.members.agreeing():
                    for number in range(first, done := min(first + length, self.draws)):
                        generators = [self._random(DRAWS, chain, number) for chain in own]
                        positions, exact = sampler.draw(positions, exact, generators, number)
                        changes = positions.departures.changes
                        watched = likelihood.centre.x[places] + changes[:, places]
                        numbers = [exact.outputs[:, 1:], watched, -exact.outputs[:, 0], exact.excesses]
                        record.add(number, changes - shift, np.column_stack(numbers))
                spent = sum(self.members.merged([system.counts - counts]), Counter(stored.counts))
                failed = stored.failures + int(self.members.total(likelihood.failures - failures))
                densities = np.zeros(self.chains)
                densities[own] = self._densities(positions, exact)
                densities = self.members.total(densities)
                latest = Stored(done, stored.centre, densities, record.merged(self.members), dict(spent), failed)
                if file is not None:
                    writers = self.members if self.members.size > 1 else self.problem.members
                    file.write(system.comm, writers, self._settings, reordered(latest, self._order))
        return latest

    def _check_is_same(self, path: Path, record: Record, done: int, rises: Array, exact: Exact) -> None:
        """The last stored draws have been solved again, and minus their log-posteriors have changed by `rises`."""
        if not np.allclose(rises, 0, 0, CHAINS.same):
            raise InputError(f"{path} is of another posterior: the problem or its data have changed since")
        for place, name in enumerate(self.outputs):
            values = record.series[:, :done, place]
            allowed = CHAINS.same * np.nan_to_num(values, posinf=0, neginf=0).std()
            if not np.allclose(
                exact.outputs[:, 1 + place], values[:, -1], 10 * PRECISION.loosest, allowed, equal_nan=True
            ):
                raise InputError(f"{path} has another output {name!r}. Name another file, or delete this one")

    def _at(self, sampler: Sampler, changes: Array) -> tuple[Positions, Exact]:
        positions = sampler.positions(sampler.proposal.drawn(sampler.proposal.noise_of(changes)))
        return positions, sampler.exact(positions.departures, positions.guides, np.ones(len(changes), bool))

    def _densities(self, positions: Positions, exact: Exact) -> Array:
        priors = self.likelihood.gaussian.priors
        return exact.outputs[:, 0] + [
            priors.value(self.likelihood.centre.x + own) for own in positions.departures.changes
        ]

    def _result(self, stored: Stored) -> Draws:
        likelihood = self.likelihood
        record = stored.record
        names = distinct([*self.outputs, *(name for name, _ in self._numbers()), "log-likelihood", "excess"])
        found, solves = peaks(self.problem, likelihood, self._random(PEAKS))
        seconds = likelihood.system.counters.seconds
        draws = Draws(record, names, self.outputs, stored.centre, self.by_control)
        kept = stored.centre + record.kept
        if any(is_missed(likelihood, peak, kept) for peak in found):
            draws.doubts.append(
                "The posterior has another peak, which the chains have not reached, so these bars hold for one peak"
                " alone. Rule the other out by a prior, or minimize from other starts and sample about each optimum."
            )
        if stored.failures:
            draws.doubts.append(
                f"The equations could not be solved at {stored.failures:,} proposals, which count as impossible. If"
                " they are, give the controls bounds that say so."
            )
        draws.counts = Counts(dict.fromkeys(likelihood.system.counts, 0) | stored.counts)
        draws.counts["full_solves"] += solves
        draws.seconds = seconds
        return draws


def _usual_chains(count: int, members: int) -> int:
    """The most that divide the draws evenly, and that the members can share."""
    least = members * math.ceil(CHAINS.least / members)
    return next(
        (
            own
            for own in range(CHAINS.most, least, -1)
            if not (count % own or own % members) and count >= CHAINS.least * own
        ),
        least,
    )


def _members(problem: Problem, ensemble: fd.Ensemble | None) -> Members:
    if not isinstance(ensemble, fd.Ensemble | None):
        raise InputError(f"`ensemble` must be Firedrake's Ensemble, not {type(ensemble).__name__}")
    if ensemble is None or ensemble.ensemble_size == 1:
        return ALONE
    if problem.members.size > 1:
        raise InputError("the ensemble shares out the problem's scenarios already, so leave it out here")
    check_members(problem, ensemble)
    return Members(ensemble.ensemble_comm)
