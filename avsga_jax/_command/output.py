"""What a command gives back: a report to print, and files in a folder."""

import csv
import io
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._files.archive import replacing

MOST_DRAWN = 8  # variables

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


class Report(NamedTuple):
    figures: dict[str, Any]  # with "ok", which decides the exit status
    text: str

    def json(self) -> str:
        return json.dumps(_plain(self.figures), allow_nan=False)

    def checked(self, check: "Report") -> "Report":
        figures = {"check": check.figures, "ok": self.figures["ok"] and check.figures["ok"]}
        return Report(self.figures | figures, f"{self.text}\n\n{check.text}")

    def with_files(self, targets: list[Path]) -> "Report":
        files = {"files": [*map(str, targets)]}
        return Report(self.figures | files, f"{self.text}\n\n{written(targets)}")


def _plain(value: Any) -> Any:
    """Lists for arrays, and null for what JSON has no number for."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say(news: str) -> None:
    print(news, file=sys.stderr, flush=True)


def prepare(folder: Path | None, names: Iterable[str], sources: Iterable[Path]) -> list[Path]:
    """The files to write. A folder that will not take them is refused before the work starts."""
    if folder is None:
        return []
    folder = folder.expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"--out {folder} cannot be written to; name another folder")
    targets, read = [folder / name for name in names], [path.resolve() for path in sources]
    for target in targets:
        if target.resolve() in read:
            raise ValueError(f"{target} is an input and would be overwritten; name another --out")
    return targets


def verdict(result: Any, method: str, seconds: float, measure: str = "L1 error") -> str:
    error = np.asarray(result.error)
    accuracy = (
        "With a fixed number of components the error is not estimated"
        if np.isnan(error).all()
        else f"The estimated {measure} is at most {np.nanmax(error):.1e}"
    )
    size = result.components
    size = f"{' x '.join(map(str, size))} sites" if type(size) is tuple else f"{size} component(s)"
    return (
        f"Solved by {method} with {size} in {seconds:.1f} s.\n"
        f"{accuracy}{'.' if result.ok else '; the result is NOT OK.'}"
    )


def written(targets: list[Path]) -> str:
    if not targets:
        return "To keep the result, with a table and a picture, pass --out DIR."
    return f"Wrote {', '.join(path.name for path in targets)} to {targets[0].parent}"


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """Numbers with all their digits, NaN as an empty cell, and text that stays text."""
    rows = [list(columns), *zip(*map(_plain, map(np.asarray, columns.values())), strict=True)]
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    text = table.getvalue()
    with replacing(path) as file:
        # Excel takes a file without a byte-order mark for the local code page.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_SIGNS) else cell


def figure(result: Any, width: float, height: float) -> Figure:
    blank = Figure(figsize=(width, height), layout="constrained")
    if not result.ok:
        blank.suptitle("This result is not ok", color="C3")
    return blank


def write_picture(path: Path, figure: Any, dpi: int = 130) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=dpi)
