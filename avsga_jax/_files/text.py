"""Read a text file in any encoding."""

import codecs
from os import PathLike
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx or zip, xls, gzip


def read_text(path: str | PathLike[str]) -> str:
    """The file's text, without a byte-order mark and with every line ended by a line feed."""
    data = Path(path).expanduser().read_bytes()
    if data.startswith(_ARCHIVES):
        raise ValueError(f"{path} is a workbook or an archive; save it as text, such as CSV")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not text, or is damaged; save it again as UTF-8")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return (encoding,)
    # Unmarked UTF-16 shows in the zero byte beside each Latin letter.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return "utf-8", "cp1252", "latin-1"
