"""Evaluation, descriptions and plots."""
