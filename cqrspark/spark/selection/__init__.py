"""Exact order statistics of a DataFrame."""
