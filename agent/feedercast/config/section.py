"""What every table of a config file shares: strict keys, bounded values, errors that name the key."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from feedercast.errors import UserError

MAX_KW = 1e9  # above any national grid; it also keeps out inf and nan
MAX_FILE_BYTES = 1 << 20

Kw = Annotated[float, Meta(ge=-MAX_KW, le=MAX_KW)]
Positive = Annotated[float, Meta(gt=0, le=MAX_KW)]
NotNegative = Annotated[float, Meta(ge=0, le=MAX_KW)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
PowerFactor = Annotated[float, Meta(gt=0, le=1)]
Month = Annotated[int, Meta(ge=1, le=12)]
Port = Annotated[int, Meta(ge=1, le=65535)]
# An id is one level of a topic.
_ID_PATTERN = r"^[^/+#\x00-\x1f\x7f-\x9f]{1,100}\Z"
Id = Annotated[str, Meta(pattern=_ID_PATTERN)]

T = TypeVar("T")


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the file. Check across keys in `__post_init__`: `ValueError("key: what is wrong")`."""

    @classmethod
    def prepared(cls, table: dict[str, Any]) -> dict[str, Any]:
        """A whole file's table in the shape of the fields, where the two differ. It may raise likewise."""
        return table


def read_toml(path: Path, most_bytes: int = MAX_FILE_BYTES) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
        if len(data) > most_bytes:
            raise UserError(f"{path}: larger than {most_bytes} bytes, so it is no config")
        return tomllib.loads(data.decode("utf-8-sig"))
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise UserError(f"{path}: not UTF-8 text; save it as UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: not valid TOML: {error}") from error


def convert(table: dict[str, Any], kind: type[T], source: object, strict: bool = True) -> T:
    """Check a parsed file against its sections. An error reads `source: dotted.key: what is wrong`.

    Unless it is `strict`, text may stand for a number or a boolean.
    """
    try:
        prepared = kind.prepared(table) if issubclass(kind, Section) else table
        return msgspec.convert(prepared, kind, strict=strict)
    except msgspec.ValidationError as error:
        raise UserError(f"{source}: {_as_written(explain(error), table)}") from error
    except ValueError as error:
        raise UserError(f"{source}: {error}") from error


def _as_written(problem: str, table: dict[str, Any]) -> str:
    """A table that may be an array is read as one, but has no index where it was written alone."""
    key, index, rest = problem.partition("[0]")
    return key + rest if index and not isinstance(table.get(key, ()), list | tuple) else problem


def explain(error: msgspec.ValidationError) -> str:
    """Put the key first: `battery.power_kw: expected `float` > 0.0`."""
    problem, _, where = str(error).partition(" - at `$")
    keys = [where.strip(".`")]
    if named := re.fullmatch(r"Object (contains unknown|missing required) field `(.*)`", problem, re.DOTALL):
        keys.append(named[2] if named[2].isprintable() else repr(named[2]))
        problem = "unknown key" if "unknown" in named[1] else "missing"
    elif named := re.fullmatch(r"([\w.\[\]]+): (.*)", problem, re.DOTALL):
        keys.append(named[1])
        problem = named[2]
    elif repr(_ID_PATTERN) in problem:
        problem = "must be 1 to 100 characters, without / + # or control characters"
    else:
        problem = problem[:1].lower() + problem[1:]
    return ": ".join(filter(None, [".".join(filter(None, keys)), problem]))
