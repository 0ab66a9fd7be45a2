"""The nightly job. `schedule.py` picks the nights, `night.py` decides, and `publish.py` writes."""
