"""Summing up what a series' labels say, as it was known at an origin.

The labels are first cleared of their seasons, one season after the other. What is left is smoothed
by several exponential means at once, and the level is their mixture. Each series thus finds its own
memory, with no parameter to fit. Everything here is a function of the labels alone.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.kernel_cache import kernel

# These are the columns of `Summaries.figures`. Errors are mean absolute ones.
(
    COUNT,  # The number of labels since any new start.
    LAST_STEP,  # The step of the latest one.
    SPACING,  # The usual number of steps between two.
    LEVEL,  # The mixture of the means.
    LATEST,  # The latest value, cleared of its seasons.
    LATEST_CHANGE,  # Its change since the label before.
    RECENT_CHANGE,  # Its mean change for each of the last four labels.
    MIDDLE_MEAN,
    SLOW_MEAN,
    MIDDLE_TREND,  # A trend is a change for each step.
    SLOW_TREND,
    LATEST_ERROR,  # The errors are those of the level, one label ahead.
    FAST_ERROR,
    MIDDLE_ERROR,
    SLOW_ERROR,
    ERROR_WEIGHT,  # How many errors the middle one rests on.
    FAR_ERROR,  # The error so many labels ahead as the next column says.
    FAR_LABELS,
    DEVIATION,  # The mean distance of the values from their mean.
    HIGHEST,  # The greatest value.
    VOLUME,  # The mean of the recent labels themselves.
    ZEROS,  # The share of them that are 0.
    ZERO_RUN,  # How many of the latest are 0 in a row.
) = range(23)
FIGURES = 23
# These are the planes of `Summaries.profiles`. Each has a value for each phase of each season.
(
    PROFILE,  # How far values lie above their trend at that phase, recent cycles counting more.
    LATEST_CYCLE,  # The same in the latest cycle alone.
    AROUND,  # The mean profile at the phases on either side.
) = range(3)
PLANES = 3
# These are the columns of `Summaries.seasons`.
(
    TRUST,  # The share of the profile that is taken off the values.
    RELIABILITY,  # The share of the variance that comes back each cycle, as this series shows it.
    PAIRS,  # How many pairs of labels show that.
) = range(3)

# The exponential means have these half-lives, in labels.
_DECAYS = tuple(0.5 ** (1 / life) for life in (0.4, 1.0, 2.2, 5.0, 12.0, 30.0, 80.0))
# The three errors keep these shares of their weight with each label.
_FAST_DECAY, _MIDDLE_DECAY, _SLOW_DECAY = 0.8, 0.97, 0.993
# Labels older than so many, or than three horizons, hardly count in those means and errors.
_SMOOTHED_LABELS = 256
# A cycle's weight in a profile halves after the first number of cycles. A season of at most the
# second number of steps comes so often that it can afford three times as many.
_HALF_LIFE_CYCLES, _SHORT_SEASON = 3.0, 7
# What all series show of a season's reliability counts as much as so many of a series' own pairs.
_POOLED_PAIRS = 8.0
# A phase's neighbours reach this share of the season to each side, and at least one phase.
_AROUND_SHARE = 0.02
# A single value is cut to so many times the range of all the others, if there are so many.
_SPIKE_RANGES, _FEWEST_BEFORE = 3.0, 8
# A series starts anew where it has jumped by this share of its earlier range, or has woken from
# more zeros than this chance explains. It keeps its seasons, and is otherwise a short series. Few
# histories have enough such changes to teach a learner, which would expect the old level back.
_JUMP_RANGES, _WOKEN_CHANCE = 0.4, 1e-4
# The far error is measured at least so many labels ahead, so that its growth is known.
_LEAST_FAR = 4
# Volume and zeros are measured on so many labels.
VOLUME_LABELS = 56


class Summaries(NamedTuple):
    """What some series' labels say, each up to an origin of its own.

    Attributes:
        figures: (summaries, FIGURES). One without any label is all zeros.
        profiles: (summaries, phases, PLANES), with the seasons' phases one after the other.
        seasons: (summaries, seasons, 3).
    """

    figures: np.ndarray
    profiles: np.ndarray
    seasons: np.ndarray

    @classmethod
    def blank(cls, count: int, periods: np.ndarray) -> "Summaries":
        """So many summaries without any label."""
        width = sum(map(phase_count, periods))
        shapes = (count, FIGURES), (count, width, PLANES), (count, len(periods), 3)
        return cls(*map(np.zeros, shapes))


class Cells(NamedTuple):
    """The cells of a `LabelTable` as the kernel takes them. Each field is (cells,).

    Attributes:
        values: What is forecast of each cell.
        spreads: Empty if no cell has one.
    """

    steps: np.ndarray
    values: np.ndarray
    labels: np.ndarray
    spreads: np.ndarray


def phase_count(period: float) -> int:
    """Into how many phases a season of so many steps is cut."""
    return int(period + 0.5)


def phases(steps: np.ndarray, period: float) -> np.ndarray:
    """The phase of a season that each step lies in. The kernel does the same."""
    count = phase_count(period)
    return (steps if count == period else np.floor(steps * (count / period)).astype(int)) % count


def summarize(
    cells: Cells,
    starts: np.ndarray,
    stops: np.ndarray,
    periods: np.ndarray,
    reliabilities: np.ndarray,
    horizon: int,
) -> Summaries:
    """Sum up the cells from each of `starts` to the one before its `stops`.

    Args:
        periods: The seasons' lengths in steps, ascending.
        reliabilities: For each, the `RELIABILITY` that series have as a rule.
        horizon: How many steps ahead rows are scored.
    """
    found = Summaries.blank(len(starts), periods)
    if len(starts):
        work = np.empty((7, max(int((stops - starts).max()), found.profiles.shape[1]) + 1))
        _summarize(cells, starts, stops, periods, reliabilities, horizon, work, found)
    return found


@kernel
def _summarize(
    cells: Cells,
    starts: np.ndarray,
    stops: np.ndarray,
    periods: np.ndarray,
    reliabilities: np.ndarray,
    horizon: int,
    work: np.ndarray,
    out: Summaries,
) -> None:
    bank = np.empty((4, len(_DECAYS)))
    for row in range(len(starts)):
        start, stop, figures = starts[row], stops[row], out.figures[row]
        count = stop - start
        if count <= 0:
            continue
        steps, values = cells.steps[start:stop], work[0, :count]
        for i in range(count):
            values[i] = cells.values[start + i]
        _cut_spikes(values)
        _describe(steps, values, figures)
        first = 0
        for season in range(len(periods)):
            last = first + int(periods[season] + 0.5)
            profile, about = out.profiles[row, first:last], out.seasons[row, season]
            _detrend(steps, values, periods[season], work[1], work[2])
            lag = max(min((horizon + 1) // 2, (last - first) // 2), 1)
            _profile(steps, periods[season], lag, reliabilities[season], work, profile, about)
            for i in range(count):
                values[i] -= work[2, i]
            first = last
        labels = cells.labels[start:stop]
        skipped = max(count - max(_SMOOTHED_LABELS, 3 * horizon), 0)
        skipped += max(_woken_at(labels[skipped:]), _jumped_at(values[skipped:], work[1], work[2]))
        _describe_labels(labels[skipped:], figures)
        spreads = cells.spreads[start + skipped : stop]
        _smooth(steps[skipped:], values[skipped:], spreads, horizon, bank, work[1], figures)


@kernel
def _cut_spikes(values: np.ndarray) -> None:
    """One wrong label must not move a series far. A second like it is believed."""
    if len(values) < _FEWEST_BEFORE:
        return
    lowest, low, high, highest = np.inf, np.inf, -np.inf, -np.inf
    for value in values:
        low, lowest = min(low, max(value, lowest)), min(lowest, value)
        high, highest = max(high, min(value, highest)), max(highest, value)
    if high > low:
        reach = _SPIKE_RANGES * (high - low)
        for i in range(len(values)):
            values[i] = min(max(values[i], low - reach), high + reach)


@kernel
def _woken_at(labels: np.ndarray) -> int:
    """How many zeros the labels begin with, if the later ones rule out so many by chance, or 0."""
    zeros = 0
    while zeros < len(labels) and labels[zeros] == 0:
        zeros += 1
    if not zeros:
        return 0
    others = 0
    for label in labels[zeros:]:
        others += label != 0
    return zeros if (1 - others / (len(labels) - zeros + 1)) ** zeros < _WOKEN_CHANCE else 0


@kernel
def _jumped_at(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> int:
    """The last place from which on all values lie far to one side of all earlier ones, or 0."""
    count = len(values)
    low = high = values[-1]
    for i in range(count - 1, -1, -1):
        low, high = min(low, values[i]), max(high, values[i])
        lows[i], highs[i] = low, high
    found, low, high = 0, values[0], values[0]
    for i in range(1, count - 1):
        gap = max(lows[i] - high, low - highs[i])
        if i >= _FEWEST_BEFORE and gap > _JUMP_RANGES * (high - low):
            found = i
        low, high = min(low, values[i]), max(high, values[i])
    return found


@kernel
def _describe(steps: np.ndarray, values: np.ndarray, figures: np.ndarray) -> None:
    count, figures[LAST_STEP] = len(values), steps[-1]
    # The harmonic mean of the gaps is hardly moved by one long pause.
    total, highest, rate = values[0], values[0], 0.0
    for i in range(1, count):
        total, highest = total + values[i], max(highest, values[i])
        gap = steps[i] - steps[i - 1]
        rate += 1.0 if gap <= 1 else 1 / gap
    figures[SPACING], figures[HIGHEST] = (count - 1) / rate if rate else 1.0, highest
    mean, deviation = total / count, 0.0
    for value in values:
        deviation += abs(value - mean)
    figures[DEVIATION] = deviation / count


@kernel
def _describe_labels(labels: np.ndarray, figures: np.ndarray) -> None:
    count = figures[COUNT] = len(labels)
    recent, total, zeros, run = min(count, VOLUME_LABELS), 0.0, 0, 0
    for i in range(count - recent, count):
        total, zeros = total + labels[i], zeros + (labels[i] == 0)
        run = run + 1 if labels[i] == 0 else 0
    figures[VOLUME], figures[ZEROS], figures[ZERO_RUN] = total / recent, zeros / recent, run


@kernel
def _detrend(
    steps: np.ndarray, values: np.ndarray, period: float, out: np.ndarray, sums: np.ndarray
) -> None:
    """Write each value less the mean of the cycle around it to `out`.

    At either end there is no such cycle, so the nearest one's mean goes on along its slope.
    """
    count, length = len(values), int(period + 0.5)
    sums[0] = 0.0
    for i in range(count):
        sums[i + 1] = sums[i] + (values[i] - values[0])
    # The cycle around a step begins so many steps before it, but no earlier or later than these.
    before, first, last = length // 2, steps[0], max(steps[-1] - length + 1, steps[0])
    low = high = 0
    for i in range(count):
        begin = min(max(steps[i] - before, first), last)
        while steps[low] < begin:
            low += 1
        while high < count and steps[high] < begin + length:
            high += 1
        out[i] = (sums[high] - sums[low]) / (high - low)
    inner = min(length, count - 1)
    if steps[-1] - steps[0] >= 2 * length - 1 and count > 2 * before + inner:
        for end, other in (
            (before, before + inner),
            (count - 1 - before, count - 1 - before - inner),
        ):
            slope = (out[other] - out[end]) / max(abs(steps[other] - steps[end]), 1)
            for i in range(before) if end == before else range(end + 1, count):
                centre = min(max(steps[i] - before, first), last) + before
                out[i] -= slope * abs(steps[i] - centre)
    for i in range(count):
        out[i] = values[i] - values[0] - out[i]


@kernel
def _profile(
    steps: np.ndarray,
    period: float,
    lag: int,
    usual: float,
    work: np.ndarray,
    profile: np.ndarray,
    about: np.ndarray,
) -> None:
    """Fill in one season from the detrended values in `work[1]`.

    `work[2]` gets each value's share of the season, as the *other* cycles show it. With its own
    cycle included, what is left would look less noisy than the next label will be.
    """
    count, length = len(steps), len(profile)
    detrended, others, weights, places = work[1], work[2], work[3], work[4]
    totals, upcoming = work[5], work[6]
    decay = 0.5 ** (1 / (_HALF_LIFE_CYCLES * (3 if length <= _SHORT_SEASON else 1)))
    for phase in range(length):
        totals[phase], upcoming[phase] = 0.0, 1.0
    squares, pace = 0.0, length / period
    for i in range(count - 1, -1, -1):
        phase = int(np.floor(steps[i] * pace)) % length
        weight = upcoming[phase]
        if weight == 1:
            profile[phase, LATEST_CYCLE] = detrended[i]
        weights[i], places[i], upcoming[phase] = weight, phase, weight * decay
        totals[phase] += weight
        profile[phase, PROFILE] += weight * detrended[i]
        squares += weight * weight

    # Differences between near labels show the season apart from a wandering level.
    products = variance = pairs = 0.0
    for i in range(count):
        phase = int(places[i])
        rest = totals[phase] - weights[i]
        others[i] = np.nan
        if rest > 1e-9:
            others[i] = (profile[phase, PROFILE] - weights[i] * detrended[i]) / rest
            if i >= lag and not np.isnan(others[i - lag]):
                change = detrended[i] - detrended[i - lag]
                products += change * (others[i] - others[i - lag])
                variance, pairs = variance + change * change, pairs + 1
    own = min(max(products / variance, -0.5), 1.0) if variance else 0.0
    reliability = min(
        max((pairs * own + _POOLED_PAIRS * usual) / (pairs + _POOLED_PAIRS), 0), 0.999
    )
    total = filled = 0.0
    for phase in range(length):
        total, filled = total + totals[phase], filled + (totals[phase] > 0)
    cycles = total * total / (squares * filled)
    # A mean of so many cycles is trusted by the Spearman-Brown formula.
    about[TRUST] = cycles * reliability / (cycles * reliability + 1 - reliability)
    about[RELIABILITY], about[PAIRS] = own, pairs if variance else 0.0

    fewer = max(cycles - 1, 1.0)
    trust = fewer * reliability / (fewer * reliability + 1 - reliability)
    for i in range(count):
        others[i] = 0.0 if np.isnan(others[i]) else trust * others[i]
    for phase in range(length):
        if totals[phase]:
            profile[phase, PROFILE] /= totals[phase]
    reach = max(int(_AROUND_SHARE * length), 1)
    window = 0.0
    for phase in range(-reach, reach + 1):
        window += profile[phase % length, PROFILE]
    for phase in range(length):
        profile[phase, AROUND] = (window - profile[phase, PROFILE]) / (2 * reach)
        window += profile[phase + reach + 1 - length, PROFILE] - profile[phase - reach, PROFILE]


@kernel
def _smooth(
    steps: np.ndarray,
    values: np.ndarray,
    spreads: np.ndarray,
    horizon: int,
    bank: np.ndarray,
    levels: np.ndarray,
    figures: np.ndarray,
) -> None:
    """Fill in the level, the trends and the errors of values that have no season left."""
    count, means, ages, weights, squares = len(values), bank[0], bank[1], bank[2], bank[3]
    for k in range(len(_DECAYS)):
        means[k], ages[k], weights[k], squares[k] = values[0], 0.0, 1.0, 0.0
    far = max(min(max(int(horizon / figures[SPACING]), _LEAST_FAR), count // 3), 1)
    levels[0], error = values[0], 0.0
    fast = middle = slow = distant = 0.0
    fast_weight = middle_weight = slow_weight = distant_weight = 0.0
    for i in range(1, count):
        value, gap = values[i], steps[i] - steps[i - 1]
        spread = spreads[i] if len(spreads) else 0.0
        error = np.sqrt((value - levels[i - 1]) ** 2 + spread * spread)
        fast, fast_weight = _FAST_DECAY * fast + error, _FAST_DECAY * fast_weight + 1
        middle, middle_weight = _MIDDLE_DECAY * middle + error, _MIDDLE_DECAY * middle_weight + 1
        slow, slow_weight = _SLOW_DECAY * slow + error, _SLOW_DECAY * slow_weight + 1
        if i >= far:
            distant = _SLOW_DECAY * distant + np.sqrt((value - levels[i - far]) ** 2 + spread**2)
            distant_weight = _SLOW_DECAY * distant_weight + 1

        least = np.inf
        for k in range(len(_DECAYS)):
            miss = value - means[k]
            squares[k] = _MIDDLE_DECAY * squares[k] + miss * miss
            weights[k] = _DECAYS[k] * weights[k] + 1
            gain = 1 / weights[k]
            means[k], ages[k] = means[k] + gain * miss, (ages[k] + gap) * (1 - gain)
            least = min(least, squares[k])
        # Each mean counts by the eighth power of how well it has done lately.
        level = total = 0.0
        for k in range(len(_DECAYS)):
            share = (least / squares[k] if squares[k] else 1.0) ** 8
            level, total = level + share * (means[k] - value), total + share
        levels[i] = value + level / total

    last = count - 1
    figures[LEVEL], figures[LATEST] = levels[last], values[last]
    figures[MIDDLE_MEAN], figures[SLOW_MEAN] = means[4], means[6]
    if last:
        figures[LATEST_CHANGE] = values[last] - values[last - 1]
        figures[RECENT_CHANGE] = (values[last] - values[max(last - 4, 0)]) / 4
        for column, near, old in ((MIDDLE_TREND, 3, 5), (SLOW_TREND, 4, 6)):
            # In a short series all the means are equally old, and show no trend.
            figures[column] = (means[near] - means[old]) / (ages[old] - ages[near] + 1)
        figures[LATEST_ERROR], figures[FAST_ERROR] = error, fast / fast_weight
        figures[MIDDLE_ERROR], figures[ERROR_WEIGHT] = middle / middle_weight, middle_weight
        figures[SLOW_ERROR], figures[FAR_ERROR] = slow / slow_weight, distant / distant_weight
    figures[FAR_LABELS] = far
