import os
import subprocess
import sys
from itertools import cycle

import numpy as np
import psutil

from cqrspark.learners.boosting import free_cores
from cqrspark.learners.boosting.stages import Boosting
from cqrspark.learners.interface import QuantileGrid, TrainingSet


def test_threads_follow_what_others_leave_free(monkeypatch):
    clock = {"at": 100.0, "spare": 0.0}

    def passes(seconds, free):
        clock.update(at=clock["at"] + seconds, spare=clock["spare"] + seconds * free)

    monkeypatch.setattr(free_cores.time, "monotonic", lambda: clock["at"])
    monkeypatch.setattr(free_cores.time, "sleep", lambda seconds: passes(2 * seconds, 8))
    monkeypatch.setattr(free_cores._Reading, "now", lambda: free_cores._Reading(**clock))
    cores = free_cores.FreeCores()
    assert cores.up_to(4) == 4
    for free, expected in [(3.9, 4), (3.4, 3), (0.2, 1), (7, 4)]:
        passes(1, free)
        assert cores.up_to(4) == expected


def test_a_busy_process_is_noticed():
    with subprocess.Popen(
        [sys.executable, "-c", "print(flush=True)\nwhile True: pass"], stdout=-1
    ) as busy:
        busy.stdout.readline()
        threads = free_cores.FreeCores().up_to(os.cpu_count())
        busy.kill()
    assert threads <= max(os.cpu_count() - 1, 1)


def test_the_number_of_threads_changes_no_prediction(monkeypatch):
    rng = np.random.default_rng(0)
    features = rng.random((3000, 4))
    data = TrainingSet(features, features.sum(axis=1) + rng.normal(size=3000), np.zeros(4, int))
    grid, found = QuantileGrid(*[np.array([0.1, 0.5, 0.9])] * 2), []
    for threads in (cycle([1]), cycle([2, 1, 1])):
        monkeypatch.setattr(free_cores.free_cores, "up_to", lambda _, each=threads: next(each))
        found.append(Boosting(max_rounds=10).train(data, grid).predictor.predict(features))
    np.testing.assert_array_equal(*found)


def test_counters_that_are_all_zero_leave_every_core_free(monkeypatch):
    zeros = [type(core)(*[0.0] * len(core)) for core in psutil.cpu_times(percpu=True)]
    monkeypatch.setattr(psutil, "cpu_times", lambda percpu: zeros)  # as under gVisor
    cores = len(psutil.Process().cpu_affinity())
    assert free_cores.FreeCores().up_to(cores) == cores
