"""The simulation of Sesia and Candès (2019): five of the features matter, through their sum."""

import numpy as np

ORACLE_WIDTH = 8.91


def simulate(rows: int, features: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    inputs = rng.random((rows, features))
    index = inputs[:, :5].sum(axis=1)
    mean = 2 * np.sin(np.pi * index) + np.pi * index
    return inputs, mean + rng.normal(size=rows) * np.sqrt(1 + index**2)
