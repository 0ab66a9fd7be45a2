"""What the public classes do. Start at `fit.py`, which reads from top to bottom."""
