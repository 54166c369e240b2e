"""Writing a table that is too long to hold, a piece at a time."""

import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxterm.checks import FileName
from jaxterm.deferred import pd
from jaxterm.storage.atomic import atomic_write, write_csv

# Columns of numbers or truth values, and of single words or truth values that fill their column.
Piece = Mapping[str, np.ndarray | str | bool]


def write_pieces(pieces: Iterable[Piece], path: FileName, is_parquet: bool) -> None:
    """Write them one after another, atomically, as Parquet or as CSV at full precision."""
    with atomic_write(path) as draft:
        (_as_parquet if is_parquet else _as_csv)(pieces, draft)


def _table(piece: Piece) -> Any:
    import pyarrow as pa

    rows = max(np.size(x) for x in piece.values())
    return pa.table({name: x if np.ndim(x) else pa.repeat(x, rows) for name, x in piece.items()})


def _as_parquet(pieces: Iterable[Piece], draft: Path) -> None:
    from pyarrow import parquet

    pieces = iter(pieces)
    first = next(pieces)
    # Simulated numbers neither repeat nor compress, and trying to would take most of the time.
    repeating = [name for name, x in first.items() if np.asarray(x).dtype.kind != "f"]
    options = {"use_dictionary": [*repeating, "time"], "compression": "none"}
    with (
        draft.open("wb") as file,
        parquet.ParquetWriter(file, _table(first).schema, **options) as writer,
    ):
        for piece in itertools.chain([first], pieces):
            writer.write_table(_table(piece))


def _as_csv(pieces: Iterable[Piece], draft: Path) -> None:
    from pyarrow import csv

    options = csv.WriteOptions(include_header=False, quoting_style="none")
    for number, piece in enumerate(pieces):
        if not number:
            write_csv(pd.DataFrame(columns=list(piece)).set_index(next(iter(piece))), draft)
        words = {name: x if np.ndim(x) else str(x) for name, x in piece.items()}
        with draft.open("ab") as file:
            csv.write_csv(_table(words), file, options)
