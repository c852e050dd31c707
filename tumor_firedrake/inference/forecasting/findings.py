"""What a forecast has found: its masks and distributions, and their scores."""

from dataclasses import dataclass
from functools import cached_property

from ...case import Case
from ...support.data import Array
from ...support.warning import WarningText
from .ensemble import Ensemble
from .fitting import ScanFit
from .plan import Plan
from .region import RegionOfInterest, Scores
from .scales import Scales
from .series import Series

# The model and the two baselines, by their keys in forecast.json, as sentences name them.
METHODS = {"forecast": "the forecast", "no_change": "no change", "dilation": "dilation"}


@dataclass(frozen=True, eq=False)
class Prediction:
    """The forecast under one schedule.

    Attributes:
        case: with the most likely rates.
        mask: the tumor at the end of that case's run.
        ensemble: the uncertainty about it.
        warnings: of that case's run.
    """

    case: Case
    mask: Array
    ensemble: Ensemble
    warnings: list[WarningText]


@dataclass(frozen=True, eq=False)
class SelfTest:
    """The `scores` of each of the `METHODS` on the last scan, given only the earlier ones."""

    scores: dict[str, Scores]

    @property
    def best_baseline(self) -> str:
        """The key of the baseline with the higher Dice coefficient."""
        return max(("no_change", "dilation"), key=lambda name: self.scores[name]["dice"])

    @property
    def loses(self) -> bool:
        """Whether the model's Dice coefficient is below that baseline's."""
        return self.scores["forecast"]["dice"] < self.scores[self.best_baseline]["dice"]

    @property
    def verdict(self) -> str:
        """A sentence that sets the model against that baseline."""
        ours = self.scores["forecast"]["dice"]
        theirs = self.scores[self.best_baseline]["dice"]
        verb = "loses to" if self.loses else "beats" if ours > theirs else "ties with"
        return (
            f"In its test on the last scan the forecast {verb} {METHODS[self.best_baseline]}: "
            f"Dice {ours:.3f} against {theirs:.3f}."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """All that the files of a forecast are made from. Its masks are on the pixels of `region`.

    Attributes:
        scales: those of the forecast.
        fitted: the model's mask at the end of each interval between two scans.
        tested: each method's mask for the last scan, given the earlier ones. Empty with two scans.
        baselines: their masks for the forecast's day.
        predictions: one for each schedule.
    """

    plan: Plan
    fit: ScanFit
    region: RegionOfInterest
    scales: Scales
    fitted: list[Array]
    tested: dict[str, Array]
    baselines: dict[str, Array]
    predictions: list[Prediction]

    @property
    def series(self) -> Series:
        """The scans and the question."""
        return self.plan.series

    @cached_property
    def fit_scores(self) -> list[Scores]:
        """How well each scan but the first is matched by the run from the one before."""
        pairs = zip(self.fitted, self.region.scans[1:], strict=True)
        return [self.region.scores(mask, scan) for mask, scan in pairs]

    @cached_property
    def self_test(self) -> SelfTest | None:
        """None if there are too few scans to hold one out."""
        if not self.tested:
            return None
        last = self.region.scans[-1]
        return SelfTest({name: self.region.scores(m, last) for name, m in self.tested.items()})
