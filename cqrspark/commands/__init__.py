"""What each command does.

A command is a function that takes a `Job`, and returns the summary to print and the exit code.
"""
