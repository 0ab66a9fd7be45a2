"""The nightly job. `schedule.py` decides which nights run, and `night.py` is one of them."""
