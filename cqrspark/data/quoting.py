"""Names and texts in SQL, whatever they hold."""

from pyspark.sql import Column
from pyspark.sql import functions as F


def quoted(name: str) -> str:
    """A name as one SQL identifier, whatever it holds."""
    return "`" + name.replace("`", "``") + "`"


def sql_text(text: str) -> str:
    """A text as one SQL literal."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def column(name: str) -> Column:
    """The column of exactly this name, even if the name holds dots or backticks."""
    return F.col(quoted(name))
