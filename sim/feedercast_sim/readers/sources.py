"""Files, folders and archives as sources of rows. The content says what a file is, not its name."""

import gzip
import io
import re
import zipfile
import zlib
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Literal, cast
from urllib.parse import unquote

import pyarrow as pa
from python_calamine import CalamineError

from feedercast.errors import UserError

MAX_NESTING = 3
_XLS, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_OTHER_FORMATS = {
    "HTML": rb"<(?:!doctype html|html|table)",
    "XML": rb"<\?xml|<[\w:]+ xmlns",
    "JSON": rb'\[?\s*\{\s*"|\[\s*\[',
    "PDF": b"%PDF",
}
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, CalamineError, pa.ArrowException)

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class NoTableError(UserError):
    """It holds nothing that could be readings, and so is passed over if it is one of many."""


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    opener: Opener
    kind: Literal["text", "workbook", "parquet"] = "text"
    other_format: str | None = None  # the name of one in which tables are not read, such as JSON
    is_one_of_many: bool = False
    partition: dict[str, str] = field(default_factory=dict)  # from folders named like `feeder=12`

    @classmethod
    def of(cls, path: Path) -> "Source":
        return cls(str(path), lambda: path.open("rb"))

    @property
    def stem(self) -> str:
        return re.sub(r"(\.[a-z]\w{1,6}){1,2}$", "", PurePath(self.name).name, flags=re.IGNORECASE)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Whatever goes wrong in reading it becomes one line."""
        try:
            with self.opener() as file:
                yield file
        except (*_DAMAGE, OSError) as error:
            cause = " ".join(str(error).split())[:200]
            problem = getattr(error, "strerror", None) or f"it is damaged or cut short: {cause}"
            raise UserError(f"{self.name}: {problem}") from error


def sources_in(path: Path) -> Iterator[Source]:
    if path.is_dir():
        for file in sorted(path.rglob("*"), key=str):
            folders = file.relative_to(path).parts
            if file.is_file() and not any(name.startswith((".", "_", "~$")) for name in folders):
                # The times say the year and the month already.
                keyed = (name for name in folders[:-1] if re.match(r"(?!year=|month=).+=", name))
                pairs = (name.partition("=") for name in keyed)
                partition = {unquote(key): unquote(value) for key, _, value in pairs}
                yield from _unpacked(replace(Source.of(file), is_one_of_many=True, partition=partition))
        return
    source = Source.of(path)
    if not path.is_file():  # a pipe can be read only once
        with source.open() as pipe:
            source = replace(source, opener=partial(io.BytesIO, pipe.read()))
    yield from _unpacked(source)


def lone_text(path: Path) -> Source | None:
    """If that is all that the file, archive or folder holds."""
    sources = list(sources_in(path))
    return sources[0] if len(sources) == 1 and sources[0].kind == "text" else None


def _unpacked(source: Source, depth: int = 0) -> Iterator[Source]:
    if depth > MAX_NESTING:
        raise UserError(f"{source.name}: packed more than {MAX_NESTING} times over")
    with source.open() as file:
        start = file.read(200)
        members = zipfile.ZipFile(file).namelist() if start.startswith(_ZIP) else []
    if start.startswith(b"\x1f\x8b"):
        yield from _unpacked(replace(source, opener=partial(_gunzipped, source)), depth + 1)
    elif start.startswith(b"PAR1"):
        yield replace(source, kind="parquet")
    elif start.startswith(_XLS) or any(re.match(r"xl/workbook|content\.xml", name) for name in members):
        yield replace(source, kind="workbook")
    elif start.startswith(_ZIP):
        members = sorted(name for name in members if not re.search(r"(^|/)(\.|__MACOSX|$)", name))
        source = replace(source, is_one_of_many=source.is_one_of_many or len(members) > 1)
        for name in members:
            member = replace(source, name=f"{source.name}/{name}", opener=partial(_member, source, name))
            yield from _unpacked(member, depth + 1)
    else:
        start = start.removeprefix(BOM_UTF8).lstrip()
        formats = (
            name for name, pattern in _OTHER_FORMATS.items() if re.match(pattern, start, re.IGNORECASE)
        )
        yield replace(source, other_format=next(formats, None))


@contextmanager
def _gunzipped(source: Source) -> Iterator[IO[bytes]]:
    with source.open() as file, gzip.open(file) as inner:
        yield cast(IO[bytes], inner)


@contextmanager
def _member(source: Source, name: str) -> Iterator[IO[bytes]]:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        try:
            inner = archive.open(name)
        except (RuntimeError, NotImplementedError) as error:
            raise UserError(
                f"{source.name}: {name} is locked or packed unusually; unpack it first"
            ) from error
        with inner:
            yield inner
