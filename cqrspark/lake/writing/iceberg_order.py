"""An Iceberg table's sort order, as its properties show it."""

import re

from pyspark.sql import DataFrame

from cqrspark.lake.location import Location
from cqrspark.lake.writing.sql import reference
from cqrspark.warning import warn

_TERM = re.compile(r"(.+?)( (?:ASC|DESC) NULLS (?:FIRST|LAST))(?:, |$)")
_TRANSFORM = re.compile(
    r"((?:bucket|truncate|years|months|days|hours)\((?:\d+, )?)(.+?)((?:, \d+)?\))"
)
_DISTRIBUTION = "write.distribution-mode"


def loses_a_column(properties: dict[str, str], frame: DataFrame) -> bool:
    """Whether the sort order in a table's properties uses a column that `frame` lacks."""
    return None in _terms(properties, frame).values()


def declare_again(table: Location, properties: dict[str, str], frame: DataFrame) -> None:
    """Give the table the order that `properties` show, as far as `frame` still has its columns."""
    terms, alter = _terms(properties, frame), f"ALTER TABLE {table.sql_name()}"
    for term in (term for term, sql in terms.items() if sql is None):
        warn(f"{table.shown} is no longer sorted by {term}: its column is gone.")
    kept = ", ".join(filter(None, terms.values()))
    table.spark.sql(f"{alter} WRITE {f'ORDERED BY {kept}' if kept else 'UNORDERED'}")
    # That statement also sets how the rows are distributed.
    if mode := properties.get(_DISTRIBUTION):
        table.spark.sql(f"{alter} SET TBLPROPERTIES ('{_DISTRIBUTION}' = '{mode}')")
    else:
        table.spark.sql(f"{alter} UNSET TBLPROPERTIES ('{_DISTRIBUTION}')")


def _terms(properties: dict[str, str], frame: DataFrame) -> dict[str, str | None]:
    """Each term of the order as SQL, or None if `frame` lacks its column."""
    terms = {}
    for term, direction in _TERM.findall(properties.get("sort-order", "")):
        transform = _TRANSFORM.fullmatch(term)
        before, name, after = transform.groups() if transform else ("", term, "")
        found = reference(name, frame)
        terms[term] = found and f"{before}{found}{after}{direction}"
    return terms
