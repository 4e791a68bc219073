"""`Draws`: what `sample` returns, with ArviZ's diagnostics of it."""

import warnings
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from fdrom.api import summary
from fdrom.api.error_bars.by_control import ByControl, Key, Value
from fdrom.api.gaussian_field import generator, whole_number
from fdrom.api.result import Counts
from fdrom.base import Array, InputError
from fdrom.base.settings import unknown
from fdrom.models.posterior.record import Record
from fdrom.statement.spaces import Terminal


@dataclass(frozen=True)
class Trust:
    """After Vehtari and others (2021), but for bars that are right to a tenth of their length."""

    r_hat: float = 1.05
    effective_size: int = 100
    excess: float = 1.0  # within such a range, the proposals are draws from nearly the posterior


TRUST = Trust()


@cache
def _arviz() -> ModuleType:
    """It takes a second to load, and announces its next version each day."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


class Draws:
    """Draws from the true posterior. Each has had a full solve.

    `outputs[name]` is an array (chain, draw). The diagnostics take the name of an output, or of a control that is a
    number, such as "k" or "k[1]". `doubts` say why the draws should not be trusted; without any, they are `reliable`.
    `model` is "rom" if a reduced model has made the proposals, and otherwise "full".
    """

    def __init__(
        self, record: Record, names: list[str], outputs: list[str], centre: Array, by_control: ByControl
    ) -> None:
        self._series = {name: record.series[:, :, place] for place, name in enumerate(names)}
        self._by_control = by_control
        self._kept = centre + record.kept.swapaxes(0, 1).reshape(-1, len(centre))
        change, self._deviations = record.moments()
        self._means = centre + change
        self.outputs = {name: self._series[name] for name in outputs}
        self.doubts = self._unmixed() + [
            f"The output {name!r} is not finite at {count:,} draws, and so has no bar."
            for name, own in self.outputs.items()
            if (count := np.count_nonzero(~np.isfinite(own)))
        ]
        self.counts = Counts()
        self.seconds = 0.0
        self.model = "full"

    @property
    def reliable(self) -> bool:
        return not self.doubts

    def _diagnosed(self, function: str, name: str) -> float:
        if not isinstance(name, str):
            name = self._by_control.find(name)[0]
        if name not in self._series:
            raise unknown("output or number", name, list(self._series))
        with np.errstate(all="ignore"):
            return float(np.squeeze(getattr(_arviz(), function)(self._series[name])))

    def effective_size(self, name: str) -> float:
        """The number of independent draws that would be as good. Rejections by the full model count against it."""
        return self._diagnosed("ess", name)

    def r_hat(self, name: str) -> float:
        """Near one if the chains agree with each other."""
        return self._diagnosed("rhat", name)

    def error(self, name: str) -> float:
        """The standard error of the mean, which more draws would lower."""
        return self._diagnosed("mcse", name)

    def _unmixed(self) -> list[str]:
        """Outputs and the log-likelihood may be constant, but chains that have never moved have not mixed.

        The last series is the excess, which shows a slow drift into a tail first. It may be round-off alone.
        """
        *others, likelihood, excess = self._series
        least = dict.fromkeys([*self.outputs, likelihood], 0.0) | {excess: TRUST.excess}
        names = [name for name in others if name not in least]
        names += [name for name, own in least.items() if own < np.ptp(self._series[name]) < np.inf]
        r_hats = np.nan_to_num([self.r_hat(name) for name in names], nan=np.inf, posinf=np.inf)
        sizes = np.nan_to_num([self.effective_size(name) for name in names])
        if r_hats.max() > TRUST.r_hat:
            cause = f"R-hat is {r_hats.max():.3g} for {names[r_hats.argmax()]!r}, and should be under {TRUST.r_hat}"
        elif sizes.min() < TRUST.effective_size:
            cause = f"the effective size is {sizes.min():.0f} for {names[sizes.argmin()]!r}"
            cause += f", and should be {TRUST.effective_size}"
        else:
            return []
        return [
            f"The chains have not mixed, so do not trust these bars: {cause}. Ask for more draws. If one chain"
            " alone is stuck, try another seed."
        ]

    @no_annotations
    def mean(self, control: Key) -> Value:
        """Over all draws: a `Function` for a whole field, and otherwise a number or an array like the entries.

        The name of an output serves too.
        """
        if isinstance(control, str) and control in self.outputs:
            return float(self.outputs[control].mean())
        return self._by_control.value(control, self._means, label="mean")

    @no_annotations
    def deviation(self, control: Key) -> Value:
        """Over all draws, in the form of `mean`."""
        if isinstance(control, str) and control in self.outputs:
            return float(self.outputs[control].std(ddof=1))
        return self._by_control.value(control, self._deviations, is_change=True, label="deviation")

    @no_annotations
    def draw(self, count: int, seed: int = 0) -> dict[Terminal, list[Any]]:
        """So many of them, for each control's coefficient, as `Scenarios` takes them."""
        if whole_number(count, "count", 1) > len(self._kept):
            raise InputError(f"only {len(self._kept):,} whole draws were kept, and so {count:,} cannot be given")
        return self._by_control.entries(self._kept[generator(seed).choice(len(self._kept), count, replace=False)])

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, with the outputs, the controls that are numbers, and what else was watched."""
        return _arviz().from_dict(posterior=self._series)

    def table(self) -> summary.Rows:
        """The controls as text, with a header."""
        return [["control", "mean", "deviation"], *self._by_control.rows(self._means, self._deviations)]

    def __repr__(self) -> str:
        chains, draws = next(iter(self._series.values())).shape
        rows = [
            [
                name,
                *(f"{number:.6g}" for number in (own.mean(), own.std(ddof=1))),
                f"{self.effective_size(name):.0f}",
                f"{self.r_hat(name):.3f}",
            ]
            for name, own in self._series.items()
        ]
        work = f"{self.counts.full_solves:,} full solves and {self.counts.reduced_solves:,} reduced ones"
        table = summary.printed(["", "mean", "deviation", "effective size", "R-hat"], rows)
        return "\n".join(
            [*self.doubts, f"{chains} chains of {draws:,} draws, from {work}, {self.seconds:.3g} s.", "", table]
        )
