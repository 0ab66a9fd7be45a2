"""The entry point of `python -m cqrspark`."""

from cqrspark.cli import main

main()
