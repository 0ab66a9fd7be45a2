"""A table's columns: their kinds, their roles, and their encoding as a learner's matrix."""
