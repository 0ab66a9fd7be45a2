"""A dated table without `time_col` checks itself: would its latest rows have been covered?

A random split says nothing of later days, if whole days move together. A quick look decides
whether they do. Only then is a small model fitted on the earlier rows and tried on the latest.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cqrspark.conformal.evidence import shortfall_p_value
from cqrspark.conformal.ranks import independent_in
from cqrspark.data.kinds import MOMENTS
from cqrspark.data.time.kinds import DAY
from cqrspark.learners.bands import BandModel
from cqrspark.learners.interface import TrainingSet
from cqrspark.progress import step
from cqrspark.warning import warn
from cqrspark.workflows.splits.folds import Fold
from cqrspark.workflows.train.model import train_model
from cqrspark.workflows.train.preprocessing import Preprocessing

# Fewer rows than the first cannot show a shortfall. A sample of so many rows or cells is enough.
_MIN_ROWS, _MAX_ROWS, _MAX_CELLS = 500, 20_000, 2_000_000
# So many date columns are looked at, each by its days and by so many longer stretches.
_MAX_DATES, _BLOCKS = 5, 20
# The time has to explain this share of the errors' variance, with a p-value under the second.
_MIN_SHARE, _MIN_CLEARNESS = 0.005, 1e-4
# A column goes by the day if the day explains this share of its variance.
_GOES_BY_DAY = 0.5
# This share of the rows counts as the latest. They are judged at the level nearest to the second.
_LATEST, _USUAL_LEVEL = 0.2, 0.9
# These are the gate's own defaults.
_TOLERANCE, _FALSE_ALARMS = 0.01, 0.01


def check_latest_rows(
    data: TrainingSet, preprocessing: Preprocessing, bands: BandModel
) -> dict[str, Any] | None:
    """What was measured, if anything was.

    Args:
        preprocessing: Its entities have no sums yet.
        bands: They were trained on all of `data`.
    """
    dates = [
        (f.name, at[0]) for f, at in preprocessing.encoding.places.items() if f.kind in MOMENTS
    ]
    if preprocessing.settings.time_col or not dates or len(data) < _MIN_ROWS:
        return None
    data = data.sample(int(np.clip(_MAX_CELLS // len(data.categories), _MIN_ROWS, _MAX_ROWS)))
    shares = {date: _share_of_time(data, date[1], bands) for date in dates[:_MAX_DATES]}
    name, column = max(shares, key=shares.__getitem__)
    if shares[name, column] < _MIN_SHARE:
        return None
    with step(f"Checking the latest rows by {name!r}"):
        found = _latest_coverage(data, _days(data, column), preprocessing)
    if found and found["short"]:
        warn(
            f"Time matters in this table. Fitted on the earlier rows by {name!r}, "
            f"{100 * found['level']:g}% intervals covered {found['coverage']:.1%} of the latest "
            f"{found['rows']:,}. This model's guarantee is for rows from the same days as its own. "
            f"To score later rows, set time_col={name!r} and recalibrate as labels arrive.",
            raised=True,
        )
    return found and {"column": name, **found}


def _days(data: TrainingSet, column: int) -> np.ndarray:
    """As in a split by time, a null is the oldest."""
    return np.floor(np.nan_to_num(data.features[:, column], nan=-1e18) / DAY)


def _share_of_time(data: TrainingSet, column: int, bands: BandModel) -> float:
    """How much the day explains of the model's errors, when it is not told the day."""
    days = _days(data, column)
    blocks = (pd.Series(days).rank(method="min").to_numpy() - 1) * _BLOCKS // len(days)
    groupings = [np.unique(each, return_inverse=True)[1] for each in (days, blocks)]
    # Any column that goes by the day can tell it, as a month or a temperature does.
    telling = [
        place
        for place, values in enumerate(np.nan_to_num(data.features).clip(-1e100, 1e100).T)
        if place == column or max(_explained(values, groups) for groups in groupings) > _GOES_BY_DAY
    ]
    features = data.features.copy()
    features[:, telling] = np.random.default_rng(data.seed).permutation(features[:, telling])
    errors = data.label - bands.bands(features).median[0]
    ranks = pd.DataFrame({"level": errors, "spread": np.abs(errors)}).rank().to_numpy().T
    return max(_explained(values, groups) for values in ranks for groups in groupings)


def _explained(values: np.ndarray, groups: np.ndarray) -> float:
    """The share of the variance that lies between the groups, less luck's. 0 if it may be luck."""
    from scipy.stats import beta

    values, sizes = values - values.mean(), np.bincount(groups)
    between, within, total = len(sizes) - 1, len(values) - len(sizes), np.square(values).sum()
    if not (between and within and total):
        return 0.0
    share = (np.bincount(groups, values) ** 2 / sizes).sum() / total
    is_clear = beta.sf(share, between / 2, within / 2) < _MIN_CLEARNESS
    return float(1 - (1 - share) * (between + within) / within) if is_clear else 0.0


def _latest_coverage(
    data: TrainingSet, days: np.ndarray, preprocessing: Preprocessing
) -> dict[str, Any] | None:
    data = replace(data, weights=None)  # Time is the question here.
    level = min(preprocessing.settings.coverage, key=lambda each: abs(each - _USUAL_LEVEL))
    is_latest = days > np.quantile(days, 1 - _LATEST, method="lower")
    earlier, latest = data.take(~is_latest), data.take(is_latest)
    calibrates = earlier.folds() == 0
    training, calibration = earlier.take(~calibrates), earlier.take(calibrates)
    too_few = preprocessing.rule.rank(len(calibration), level) > len(calibration)
    if too_few or min(len(training), len(latest)) < _MIN_ROWS // 10:
        return None
    settings = replace(preprocessing.settings, coverage=(level,), tune="none")
    settings = replace(settings, quantiles=None, distribution=False, total_cols=None)
    if settings.learner != "linear":  # That one is quick, and meets later days in its own way.
        settings = replace(settings, learner="boosting", learner_params=None)
    # It trains with the small effort of a backtest's model at an origin.
    fold, transforms = Fold(is_final=False, is_quick=True), preprocessing.final
    preprocessing = replace(preprocessing, settings=settings, transforms={fold: transforms})
    untuned = train_model(training, preprocessing.counting(training), fold)
    bands, rule = untuned.tuned(preprocessing.rule)
    rule, corrections = rule.calibrate(
        bands.bands(calibration.features), calibration.label, [level]
    )
    _, (lower,), (upper,), _ = rule.intervals(bands.bands(latest.features), corrections)
    covered = int(((lower <= latest.label) & (latest.label <= upper)).sum())
    sizes = [len(s) if s.keys is None else independent_in(s.keys) for s in (calibration, latest)]
    chance = shortfall_p_value(covered, len(latest), level, sizes[0], _TOLERANCE, sizes[1])
    measured = {"level": level, "rows": len(latest), "coverage": covered / len(latest)}
    return {**measured, "short": bool(chance < _FALSE_ALARMS)}
