"""A series' level, trends and errors.

Its values are smoothed by several exponential means at once, and the level is their mixture. Each
series thus finds its own memory, with no parameter to fit.
"""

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

# The exponential means have these half-lives, in labels.
DECAYS = tuple(0.5 ** (1 / life) for life in (0.4, 1.0, 2.2, 5.0, 12.0, 30.0, 80.0))
# The three errors keep these shares of their weight with each label.
_FAST_DECAY, _MIDDLE_DECAY, _SLOW_DECAY = 0.8, 0.97, 0.993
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


@kernel
def cut_spikes(values: np.ndarray) -> None:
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
def woken_at(labels: np.ndarray) -> int:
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
def jumped_at(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> int:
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
def describe(steps: np.ndarray, values: np.ndarray, figures: np.ndarray) -> None:
    """Fill in the figures of all the values, with their seasons still in them."""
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
def describe_labels(labels: np.ndarray, figures: np.ndarray) -> None:
    """Fill in the figures of the labels themselves."""
    count = figures[COUNT] = len(labels)
    recent, total, zeros, run = min(count, VOLUME_LABELS), 0.0, 0, 0
    for i in range(count - recent, count):
        total, zeros = total + labels[i], zeros + (labels[i] == 0)
        run = run + 1 if labels[i] == 0 else 0
    figures[VOLUME], figures[ZEROS], figures[ZERO_RUN] = total / recent, zeros / recent, run


@kernel
def smooth(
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
    for k in range(len(DECAYS)):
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
        for k in range(len(DECAYS)):
            miss = value - means[k]
            squares[k] = _MIDDLE_DECAY * squares[k] + miss * miss
            weights[k] = DECAYS[k] * weights[k] + 1
            gain = 1 / weights[k]
            means[k], ages[k] = means[k] + gain * miss, (ages[k] + gap) * (1 - gain)
            least = min(least, squares[k])
        # Each mean counts by the eighth power of how well it has done lately.
        level = total = 0.0
        for k in range(len(DECAYS)):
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
