"""Parquet files. Only the requested columns are unpacked."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import check_shapes, select_columns, stack
from .columns import Columns, TableError, check_size, parsing, quote, rehearse, require
from .missing import Missing

_TRIAL_LOAD = """
import sys, pyarrow.parquet
metadata = pyarrow.parquet.read_metadata(open(sys.argv[1], "rb"))
for group in map(metadata.row_group, range(metadata.num_row_groups)):
    list(map(group.column, range(group.num_columns)))
"""


def read_parquet(path: Path, names: Sequence[str], keys: Sequence[str], missing: Missing) -> Columns:
    arrow, parquet = require("pyarrow"), require("pyarrow.parquet")
    # pyarrow ends the process when it is asked for the size of a column whose description is damaged.
    rehearse(_TRIAL_LOAD, [path], "save or copy it again")
    with path.open("rb") as file, parsing("a Parquet file"):
        source = parquet.ParquetFile(file)
        schema, metadata = source.schema_arrow, source.metadata
        fields = [schema.field(i) for i in select_columns([*names, *keys], schema.names)]
        found = [field.name for field in fields]
        for i, field in enumerate(fields):
            _check_type(arrow.types, field, is_key=i >= len(names))
        _check_rows(metadata, found)
        # As a dictionary, a text that many rows repeat is held once.
        as_entries = [i >= len(names) or _is_text(arrow.types, field.type) for i, field in enumerate(fields)]
        source = parquet.ParquetFile(file, metadata=metadata, read_dictionary=list(compress(found, as_entries)))
        table = source.read(list(dict.fromkeys(found)), use_threads=False)
        arrays = [
            np.concatenate([_entries(arrow, c) for c in column.chunks]) if is_entries else _numbers(arrow, column)
            for column, is_entries in zip(map(table.column, found), as_entries, strict=True)
        ]
    return stack(found, arrays, len(names), missing)


def _is_text(types: Any, stored: Any) -> bool:
    kind = stored.value_type if types.is_dictionary(stored) else stored
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


def _check_type(types: Any, field: Any, is_key: bool) -> None:
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type
    is_numeric = any(
        test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    )
    if not (is_numeric or _is_text(types, kind) or (is_key and types.is_temporal(kind))):
        wanted = "text or numbers" if is_key else "numbers"
        raise TableError(f"column {field.name!r} holds {quote(str(kind))} data; save it as {wanted}")


def _check_rows(metadata: Any, found: Sequence[str]) -> None:
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    if not (n_rows := sum(group.num_rows for group in groups)):
        raise TableError("the table is empty; export it again")
    check_shapes([(n_rows, len(found))])
    wanted = [i for i in range(metadata.num_columns) if metadata.schema.column(i).path in found]
    check_size(sum(g.column(i).total_uncompressed_size for g in groups for i in wanted), "the unpacked columns")


def _numbers(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_decimal(column.type):
        column = column.cast(arrow.string())  # Arrow's direct cast does not give the nearest float.
    # A float keeps its width, at which a code for missing values is compared.
    kind = column.type if arrow.types.is_floating(column.type) else arrow.float64()
    return np.asarray(column.cast(kind, safe=False).to_numpy())


def _entries(arrow: Any, chunk: Any) -> np.ndarray:
    if arrow.types.is_dictionary(chunk.type):
        distinct = np.append(_entries(arrow, chunk.dictionary), np.array([None]))
        return distinct[chunk.indices.cast(arrow.int64()).fill_null(-1).to_numpy()]
    if arrow.types.is_temporal(chunk.type):
        chunk = chunk.cast(arrow.string())
    return np.array(chunk.to_pylist(), object)
