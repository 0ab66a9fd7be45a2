"""Recognizing the rows that trained a model, whose errors are too small to calibrate it."""
