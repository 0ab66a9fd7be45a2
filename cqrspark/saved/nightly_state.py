"""What the nightly job remembers. It is saved in the model, so a rollback takes it back too.

Times are seconds on the model's wall clock, or the user's own number.
"""

from dataclasses import dataclass, field

from cqrspark.storable import storable


@storable("period_labels")
@dataclass(frozen=True)
class PeriodLabels:
    """A summary of the labels that the table holds for one period.

    Attributes:
        rows: The period's rows, with a label or without.
        labelled: Those with a finite label.
        varied: Those whose label is not 0. None counts if a great many labels are all equal.
        checksum: It changes when any label does.
        latest: The time of the latest labelled row.
        log_size: The mean log of the labels' absolute values, without the zeros.
    """

    rows: int = 0
    labelled: int = 0
    varied: int = 0
    checksum: int = 0
    latest: float | None = None
    log_size: float | None = None


@storable("period_result")
@dataclass(frozen=True)
class PeriodResult:
    """How the intervals that were written for one period did.

    Attributes:
        night: The `as_of` of the night that first judged them.
        rows: The labelled rows that were written. One without an interval counts as missed.
        coverage: The share that was covered, at each level.
        score: The mean interval score over the levels.
    """

    night: float
    rows: int
    coverage: tuple[float, ...]
    score: float


@storable("period")
@dataclass(frozen=True)
class Period:
    """One day of the table, or whatever `NightlyState.period` is.

    Attributes:
        start: Its first time.
        labels: What the latest night saw of it.
        scored: How many of its rows were there to be scored.
        distances: Quantiles of how far its labels lay from their intervals. See `periods.py`.
        fault: Why its labels are held back, or "" if they are sound.
        is_short: Whether the only fault is that they are too few.
        is_complete: Whether its labels have had their time to arrive.
        taken: The `labels.checksum` with which the model last took it in.
        batch: The name of the batch that it went into, if a correction can replace that.
        result: How its written intervals did.
    """

    start: float
    labels: PeriodLabels
    scored: int = 0
    distances: tuple[float, ...] = ()
    fault: str = ""
    is_short: bool = False
    is_complete: bool = False
    taken: int | None = None
    batch: str | None = None
    result: PeriodResult | None = None

    @property
    def is_sound(self) -> bool:
        """Whether it has labels, and they are not held back."""
        return bool(self.labels.labelled and not self.fault)

    @property
    def is_pending(self) -> bool:
        """Whether it has sound labels that the model has not had."""
        return self.is_sound and self.taken != self.labels.checksum


@storable("arrival")
@dataclass(frozen=True)
class LabelArrival:
    """On one night, the `shares` of the labels that had come for periods of these `ages`."""

    night: float
    ages: tuple[int, ...]
    shares: tuple[float, ...]


@storable("night_entry")
@dataclass(frozen=True)
class NightEntry:
    """A night that has run, whether it wrote rows, and the id of the model that it went on from."""

    as_of: float
    wrote: bool
    parent: str | None


@storable("night_record")
@dataclass(frozen=True)
class NightRecord:
    """What a night did and why. With it and the model, the night's writes can be made again.

    Attributes:
        action: "fitted", "refitted", "recalibrated" or "kept".
        reasons: Sentences that explain it.
        refit: "made" or "refused" if a refit was tried, and else "".
        scores: For such a refit, its backtest's interval score, and then the live model's.
        broken_feed: A sentence on the labels that were first held back tonight.
        drift: Sentences on the features that have moved.
        alerts: The sentences for which the command exits with 3.
        judged: The starts of the periods whose intervals were judged.
        follows_rollback: Whether the model had been rolled back since the night before.
    """

    action: str
    reasons: tuple[str, ...] = ()
    refit: str = ""
    scores: tuple[float, ...] = ()
    broken_feed: str = ""
    drift: tuple[str, ...] = ()
    alerts: tuple[str, ...] = ()
    judged: tuple[float, ...] = ()
    follows_rollback: bool = False


@storable("learner_age")
@dataclass(frozen=True)
class LearnerAge:
    """What has come since the learner was trained.

    Attributes:
        until: The time of the latest label that trained it.
        rows: The labels since.
        periods: The periods that hold them.
        waited: The periods since a refit was last tried.
        fruitless: How many tries in a row have been no better than the live model.
    """

    until: float
    rows: int = 0
    periods: int = 0
    waited: int = 0
    fruitless: int = 0


@storable("nightly_state")
@dataclass(frozen=True)
class NightlyState:
    """All that one night hands to the next.

    Attributes:
        period: The length of time by which labels are checked and taken in: as a rule, a day.
        age: The learner's.
        record: The latest night's.
        nights: The latest nights, oldest first.
        periods: The latest periods, oldest first, and those that have been scored ahead.
        arrivals: How soon labels came, on the latest nights.
        excluded: The starts of older periods that were never mended. No refit trains on them.
        faulty_nights: For how many nights on end the newest labels have looked wrong.
        short_nights: For how many they have been too few.
        drifting_nights: For how many nights on end a feature has been flagged.
        moved: How far the features had moved, on the last night on which none had broken.
    """

    period: float
    age: LearnerAge
    record: NightRecord
    nights: tuple[NightEntry, ...] = ()
    periods: tuple[Period, ...] = ()
    arrivals: tuple[LabelArrival, ...] = ()
    excluded: tuple[float, ...] = ()
    faulty_nights: int = 0
    short_nights: int = 0
    drifting_nights: int = 0
    moved: dict[str, list[float]] = field(default_factory=dict)

    @property
    def as_of(self) -> float:
        """That of the latest night."""
        return self.nights[-1].as_of

    @property
    def held(self) -> list[float]:
        """The starts of the recent periods whose labels are held back."""
        return [each.start for each in self.periods if each.fault]
