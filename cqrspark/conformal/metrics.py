"""How good intervals are, on labelled rows held in memory."""

import numpy as np


def interval_scores(
    lower: np.ndarray, upper: np.ndarray, label: np.ndarray, coverage: float
) -> np.ndarray:
    """Each row's interval score: its width, plus 2 / (1 - coverage) times the label's miss."""
    miss = np.maximum(lower - label, 0) + np.maximum(label - upper, 0)
    return upper - lower + 2 / (1 - coverage) * miss


def summarize(
    lower: np.ndarray, upper: np.ndarray, label: np.ndarray, coverage: float
) -> dict[str, float]:
    """The coverage, mean width and mean interval score, from arrays of (rows,).

    `worst_quintile` is the lowest coverage among the five fifths of the rows, sorted by width.
    """
    covered = (lower <= label) & (label <= upper)
    by_width = covered[np.argsort(upper - lower, kind="stable")]
    return {
        "coverage": float(covered.mean()),
        "width": float((upper - lower).mean()),
        "interval_score": float(interval_scores(lower, upper, label, coverage).mean()),
        "worst_quintile": min(
            float(part.mean()) for part in np.array_split(by_width, min(5, len(label)))
        ),
    }
