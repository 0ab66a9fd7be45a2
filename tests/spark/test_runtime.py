import threading
import time

from cqrspark.spark import runtime


def test_threads_do_not_undo_each_others_settings(spark):
    name, seen = "spark.cqrspark.test", {}

    def work(value):
        with runtime.temporary_conf(spark, {name: value}):
            time.sleep(0.1)
            seen[value] = runtime.conf(spark, name)

    threads = [threading.Thread(target=work, args=[value]) for value in "ab"]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert (seen, runtime.conf(spark, name)) == ({"a": "a", "b": "b"}, "")
