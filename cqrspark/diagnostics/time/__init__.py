"""Checks of `time_col`: unreadable times, far dates, late labels and rows past the horizon."""
