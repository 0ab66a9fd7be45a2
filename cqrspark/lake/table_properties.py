"""The properties of a Delta or Iceberg table."""

from cqrspark.lake.location import Location
from cqrspark.spark import runtime


def properties_of(table: Location) -> dict[str, str]:
    """Return what `SHOW TBLPROPERTIES` gives, as values by their keys."""
    rows = table.spark.sql(f"SHOW TBLPROPERTIES {table.sql_name()}").collect()
    return {row["key"]: row["value"] for row in rows}


def wap_setting(table: Location, name: str) -> str | None:
    """Return the session's write-audit-publish `branch` or `id`, if this table follows it."""
    value = runtime.conf(table.spark, f"spark.wap.{name}")
    is_enabled = value and properties_of(table).get("write.wap.enabled", "").lower() == "true"
    return value if is_enabled else None
