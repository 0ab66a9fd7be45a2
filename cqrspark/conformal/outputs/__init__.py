"""The kinds of calibrated output. Each is one file or folder here: see `../calibrator.py`."""
