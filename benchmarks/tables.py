"""Results as Markdown tables, ready for the docs."""

import pandas as pd


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    cells = [
        [f"{value:.3f}" if isinstance(value, float) else str(value) for value in row]
        for row in table.itertuples(index=False)
    ]
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
