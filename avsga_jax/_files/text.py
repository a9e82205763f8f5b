"""Read a text file, in the encodings that editors and spreadsheets write."""

from os import PathLike
from pathlib import Path

import charset_normalizer

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx or zip, xls, gzip


def read_text(path: str | PathLike[str]) -> str:
    """Return the file's text, without a byte-order mark and with line feeds for line ends."""
    data = Path(path).expanduser().read_bytes()
    if data.startswith(_ARCHIVES):
        raise ValueError(f"{path} is a workbook or an archive; save it as text, such as CSV")
    # The library scores how much a sample looks like prose, which tables and formulas do not.
    # With a sample of one byte and no threshold, it only asks which encoding decodes the file.
    match = charset_normalizer.from_bytes(
        data,
        steps=1,
        chunk_size=1,
        threshold=float("inf"),
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise ValueError(
            f"{path} is not text, is damaged, or is UTF-16 without a byte-order mark; "
            "save it again as UTF-8"
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
