"""From the bytes of a CSV to its text and its delimiter. It needs the `sim` or the `kafka` extra.

Both libraries are slow to import, and a tidy CSV, a workbook or Parquet needs neither, so they load late.
"""

from io import TextIOWrapper
from typing import IO, TextIO

# Among all encodings, the few letters of a table's heading are too little to choose by.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
_SAMPLE_BYTES = 1 << 20
_SAMPLE_LINES, _SAMPLE_LINE_CHARS = 100, 300


def decoded(file: IO[bytes], encoding: str | None = None) -> TextIO:
    import chardet

    sample = file.read(_SAMPLE_BYTES)
    file.seek(0)
    encoding = encoding or chardet.detect(sample, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
    return TextIOWrapper(file, encoding, errors="replace")


def delimiter_of(lines: list[str]) -> str:
    import clevercsv

    sample = "\n".join(line.rstrip("\n")[:_SAMPLE_LINE_CHARS] for line in lines[:_SAMPLE_LINES])
    dialect = clevercsv.Sniffer().sniff(sample.replace("\0", ""), delimiters=list(",;\t|"))
    return (dialect and dialect.delimiter) or ","
