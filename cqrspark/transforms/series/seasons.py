"""A series' seasons: how far it lies above its trend at each phase, and how sure that is."""

import numpy as np

from cqrspark.kernel_cache import kernel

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

# A cycle's weight in a profile halves after the first number of cycles. A season of at most the
# second number of steps comes so often that it can afford three times as many.
_HALF_LIFE_CYCLES, _SHORT_SEASON = 3.0, 7
# What all series show of a season's reliability counts as much as so many of a series' own pairs.
_POOLED_PAIRS = 8.0
# A phase's neighbours reach this share of the season to each side, and at least one phase.
_AROUND_SHARE = 0.02


def phase_count(period: float) -> int:
    """Into how many phases a season of so many steps is cut."""
    return int(period + 0.5)


def phases(steps: np.ndarray, period: float) -> np.ndarray:
    """The phase of a season that each step lies in. The kernel does the same."""
    count = phase_count(period)
    return (steps if count == period else np.floor(steps * (count / period)).astype(int)) % count


@kernel
def detrend(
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
def fill_profile(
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
    reliability = (pairs * own + _POOLED_PAIRS * usual) / (pairs + _POOLED_PAIRS)
    reliability = min(max(reliability, 0), 0.999)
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
