"""It has a file of its own, since each Python worker imports that file."""

import os
from pathlib import Path

import numpy as np


class Counting:
    """A learner that notes, in a file, how many rows the executors give it."""

    def __init__(self, folder):
        self.file, self.driver = Path(folder, "rows"), os.getpid()

    def fit(self, features, label, levels):
        self.quantiles = np.quantile(label, levels)
        return self

    def predict(self, features):
        if os.getpid() != self.driver:
            with self.file.open("a") as file:
                print(len(features), file=file)
        return np.tile(self.quantiles, (len(features), 1))

    def take_count(self):
        count = sum(map(int, self.file.read_text().split()))
        self.file.unlink()
        return count
