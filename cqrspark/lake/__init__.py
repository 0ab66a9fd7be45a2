"""Reading and writing tables, and storing models."""

from cqrspark.lake.reading import Source, read_table
from cqrspark.lake.writing import write_table

__all__ = ["Source", "read_table", "write_table"]
