"""What stands before and after a learner. `transform.py` says what each one provides."""
