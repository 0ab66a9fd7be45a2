"""Measuring a model's outputs against labels."""
