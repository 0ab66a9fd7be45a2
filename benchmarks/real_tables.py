"""The public tables, for cqrspark and for its peers. A raw one is read as the product reads it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cqrspark.data.kind import Feature
from cqrspark.data.schema import Schema
from cqrspark.lake.csv.cells import CsvOptions
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.csv.reader import split_files
from cqrspark.lake.csv.values import typed_table

PAPER = ("concrete", "community", "star", "bike", "homes", "bio", "blog")
# The file, the start of its label's name, and a column that gives the label away.
RAW = {
    "raw concrete": ("Concrete_Data.csv", "Concrete compressive", None),
    "raw ames": ("AmesHousing.csv", "SalePrice", None),
    "raw star": ("STAR.csv", "math3", None),
    "raw seoul": ("seoul_bike.csv", "Rented Bike Count", None),
    "raw homes": ("kc_house_data.csv", "price", None),
    "raw salaries": ("ai_salaries.csv.gz", "salary_in_usd", "salary"),
}


class RealTable(NamedTuple):
    table: pa.Table  # x0, x1, ... and label
    features: list[Feature]

    @classmethod
    def read(cls, data: Path, name: str) -> "RealTable":
        if name in RAW:
            file, start, leak = RAW[name]
            files = iter([(file, (data / "raw" / file).read_bytes())])
            cells = split_files(files, file, CsvOptions())
            source = typed_table(cells, file, CsvOptions(), ColumnUse()).table
            label = next(column for column in source.column_names if column.startswith(start))
        else:
            source, label, leak = pq.read_table(data / "paper" / f"{name}.parquet"), "y", None
        source = source.filter(source[label].is_valid())
        forms = {n: _form(source[n]) for n in source.column_names if n not in (label, leak)}
        columns = {f"x{i}": values for i, (_, values) in enumerate(forms.values())}
        table = pa.table({**columns, "label": source[label].cast(pa.float64())})
        return cls(table, [Feature(column, kind) for column, (kind, _) in forms.items()])

    @property
    def schema(self) -> Schema:
        return Schema(tuple(self.features), "UTC")

    @property
    def label(self) -> np.ndarray:
        return self.table["label"].to_numpy()

    def for_peers(self) -> pd.DataFrame:
        """Text as categories, and a date as its time and calendar parts."""
        columns = {}
        for name, feature in zip(self.table.column_names, self.features, strict=False):
            values = columns[name] = self.table[name].to_pandas()
            if feature.kind == "text":
                columns[name] = values.fillna("(null)").astype("category")
            elif feature.kind != "number":
                times = pd.to_datetime(values, unit="s").dt
                for part in ("month", "day", "weekday", "dayofyear", "hour"):
                    columns[f"{name}_{part}"] = getattr(times, part).astype(float)
        return pd.DataFrame(columns)


def _form(values: pa.ChunkedArray) -> tuple[str, pa.ChunkedArray]:
    if values.type == pa.string():
        return "text", values
    if not pa.types.is_temporal(values.type):
        return "number", pc.cast(values, pa.float64(), safe=False)
    seconds = values.cast(pa.timestamp("s"), safe=False).cast(pa.int64()).cast(pa.float64())
    return "date" if values.type == pa.date32() else "timestamp", seconds
