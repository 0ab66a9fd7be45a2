"""A CSV file's cells as they were typed, carried beside their values and put back on writing."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cqrspark.data.quoting import column
from cqrspark.progress import log
from cqrspark.warning import warn

_DIGEST, _COPY, _ORDER = (f"_cqrspark_{name}" for name in ("digest", "copy", "order"))


def is_named_in(condition: str | None, name: str) -> bool:
    """Whether a SQL condition may read this column."""
    pattern = rf"(?<!\w){re.escape(name.replace('`', '``'))}(?!\w)"
    return bool(condition and re.search(pattern, condition, re.IGNORECASE))


@dataclass(frozen=True)
class TypedCells:
    """A CSV file's rows, with the typed text of the cells that their values do not give back.

    Attributes:
        frame: The source's rows, with the hidden columns after their own.
        hidden: For each such column, the name of the hidden column that holds its typed cells.
        lossy: The columns that a type would take something from, as a number takes the sign from
            +4930123456. They are written to a table as text.
    """

    frame: DataFrame
    hidden: Mapping[str, str]
    lossy: frozenset[str]

    def in_csv(self, frame: DataFrame) -> DataFrame:
        """Return `frame` for a CSV file, with every cell of the source as it was typed."""
        frame, names = self._beside(frame, self.hidden)
        cells = {name: F.col(self.hidden[name]) for name in names}
        return self._with(frame, cells)

    def in_table(self, frame: DataFrame, fixed_types: Mapping[str, str]) -> DataFrame:
        """Return `frame` for a table, with text in the columns where a type would lose something.

        `fixed_types` has the Spark types that the output requires, by lower-case name. A column
        that has to have a type other than string keeps its values, with a warning if it is lossy.
        """
        wanted = []
        for name, own in self.frame.dtypes:
            fixed = fixed_types.get(name.lower())
            if name in self.lossy and fixed in (None, "string"):
                wanted.append(name)
            elif name in self.lossy:
                warn(f"{name!r} is {fixed} in the output, which loses some of its spelling")
            elif name in self.hidden and fixed == "string" != own:
                wanted.append(name)
        frame, names = self._beside(frame, wanted)
        cells = {}
        for name in names:
            log.info("%r is written as text, as it was typed", name)
            text = F.regexp_replace(self.hidden[name], r"(?U)^\s+|\s+$", "")
            cells[name] = F.when(~text.isin("", "\\N"), text)
        return self._with(frame, cells)

    def _with(self, frame: DataFrame, cells: dict[str, Column]) -> DataFrame:
        if not cells:
            return frame.drop(*self.hidden.values())
        # A row that the user has changed finds no cells, and keeps its values.
        texts = {
            name: F.coalesce(cell, column(name).cast("string")) for name, cell in cells.items()
        }
        kept = [name for name in frame.columns if name not in self.hidden.values()]
        return frame.select(*(texts.get(name, column(name)).alias(name) for name in kept))

    def _beside(self, frame: DataFrame, wanted: Collection[str]) -> tuple[DataFrame, list[str]]:
        """Add the typed cells of those `wanted` columns that `frame` has, and list the columns."""
        own = [pair for pair in self.frame.dtypes if pair[0] not in self.hidden.values()]
        present = set(frame.dtypes)
        shared = [name for name, kind in own if (name, kind) in present]
        names = [name for name in shared if name in wanted]
        lacking = [self.hidden[n] for n in names if (self.hidden[n], "string") not in present]
        if not lacking:
            return frame, names

        # A frame that was made from `Source.frame` finds its cells by its values.
        by_digest = Window.partitionBy(_DIGEST)
        digest = F.md5(F.to_json(F.array(*(column(name).cast("string") for name in shared))))
        rows, cells = (
            each.withColumns({_DIGEST: digest, _ORDER: F.monotonically_increasing_id()}).withColumn(
                _COPY, F.row_number().over(by_digest.orderBy(_ORDER))
            )
            for each in (frame, self.frame)
        )
        if len(shared) < len(own):
            # Rows that differ only in a missing column must not take each other's cells.
            least, most = (end(F.struct(*lacking)).over(by_digest) for end in (F.min, F.max))
            cells = cells.withColumn(_COPY, F.when(least == most, F.col(_COPY)))
        joined = rows.join(cells.select(_DIGEST, _COPY, *lacking), [_DIGEST, _COPY], "left")
        return joined.orderBy(_ORDER).drop(_DIGEST, _COPY, _ORDER), names
