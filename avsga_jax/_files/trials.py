"""A table of trials: each one's time, the end that it reached, and its conditions."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from .cells import missing_words, number
from .columns import NumberReader
from .table import Column, read_table
from .text import read_text


def read_trials(
    path: str | PathLike[str],
    numeric: Sequence[str | int],
    ends: str | int | None,
    labels: Mapping[str, Any],
    decimal: str | None = None,
) -> tuple[list[np.ndarray], list[str] | None]:
    """Return the `numeric` columns, and the ends' names. `labels` gives the cell for each name."""
    text, wanted = read_text(path), [*numeric, *([] if ends is None else [ends])]
    try:
        table = read_table(text, wanted, True, decimal, missing_words(()))
        numbers = NumberReader(table, decimal, ())
        columns = [numbers.read(column) for column in table.wanted[: len(numeric)]]
        for column, values in zip(table.wanted, columns, strict=False):
            for row in np.flatnonzero(np.isnan(values))[:1]:
                raise ValueError(f"{column.where(row)} is missing; put # before that trial")
        for line in table.skipped:
            raise ValueError(f"line {line} has no time; correct it, or put # before it")
        return columns, None if ends is None else _named(table.wanted[-1], labels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _named(column: Column, labels: Mapping[str, Any]) -> list[str]:
    def key(cell: Any) -> Any:
        value = number(str(cell).replace(",", "."), ".")
        return str(cell).casefold() if np.isnan(value) else value

    if not labels:
        return column.cells
    names = {key(label): name for name, label in labels.items()}
    for row in (row for row, cell in enumerate(column.cells) if key(cell) not in names):
        raise ValueError(f"{column.where(row)} is none of the `labels`; add it to them")
    return [names[key(cell)] for cell in column.cells]
