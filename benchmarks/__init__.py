"""Measurements behind the docs. Run each from the checkout as `python -m benchmarks.<name>`."""
