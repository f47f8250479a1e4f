"""Write docs/reference.md from the code: `python docs/reference.py`.

A flag's meaning is its help text, a topic's is in its schema, and a metric's is its help. That of a config
key or a condition is the comment on its line, or just above it.
"""

import argparse
import ast
import inspect
import json
import os
import tokenize
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from unittest.mock import patch

import msgspec
from msgspec import inspect as types

from feedercast import cli, conditions
from feedercast.config import Config
from feedercast.config.section import MAX_KW
from feedercast.config.transports import parts_of
from feedercast.fleet.config import FleetConfig
from feedercast.fleet.metrics import FleetMetrics
from feedercast.gateway.health import GatewayMetrics
from feedercast.monitoring.gauges import GAUGES
from feedercast.multisite.config import GatewaysConfig
from feedercast_sim.data_folder import VARIABLE

DOCS = Path(__file__).parent
PAGE = DOCS / "reference.md"

TEMPLATE = """\
# Reference

<!-- Made by `python docs/reference.py`. Edit the comments and help texts in the code, and run that. -->

This page lists every [command](#commands), every key of [a site's config](#the-sites-config) and
[a fleet's](#the-fleets-config), and every [topic](#topics), [condition](#conditions) and [metric](#metrics).

## Commands

A command exits with 0 on success. If its input is wrong, it prints one line that names the cause, and exits
with 2. Every command that reads a file of readings also takes the flags of [`convert`](#feedercast-convert).

{commands}

## The site's config

The config is a TOML file, and [configs/](../configs) has examples. An unknown key is an error, and paths are
relative to the file. An id has 1 to 100 characters, and may not contain `/`, `+`, `#` or control characters.
A meter or an inverter may also have [`sunspec`](connect.md#sunspec), which fills in its other keys.

{site}

## The fleet's config

[Run a fleet on Kafka](fleet.md) explains this file.

{fleet}

## A list of gateways

[Operate and monitor](operate.md#many-sites-at-once) explains this file.

{gateways}

## Topics

Topics are under `feedercast/<site>/`, and each links to its JSON Schema. Optional fields are in brackets.
[Connect](connect.md#the-agents-own-messages) has examples, and the conventions for signs and times.

{topics}

## Conditions

[Operate and monitor](operate.md#modes-and-alarms) explains modes and alarms.

{conditions}

## Metrics

[Operate and monitor](operate.md#metrics-and-alerts) gives their labels and units, and the alerts.

{metrics}
"""


def page() -> str:
    tables = ConfigTables()
    return TEMPLATE.format(
        commands=paragraphs(command(name) for name in cli.COMMANDS),
        site=paragraphs(tables.sections(types.type_info(Config))),
        fleet=paragraphs(tables.sections(types.type_info(FleetConfig))),
        gateways=paragraphs(tables.sections(types.type_info(GatewaysConfig))),
        topics=topics(),
        conditions=table(["condition", "mode", "alarm", "meaning", "what to do"], condition_rows()),
        metrics=metrics(),
    )


def paragraphs(texts: Iterable[str]) -> str:
    return "\n\n".join(filter(None, texts))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows]
    if not lines:
        return ""
    return "\n".join(["| " + " | ".join(headings) + " |", "|---" * len(headings) + "|", *lines])


def code(names: Iterable[object], separator: str = ", ") -> str:
    return separator.join(f"`{name}`" for name in names)


# Comments in the source


@cache
def comments(path: str) -> dict[int, tokenize.TokenInfo]:
    with tokenize.open(path) as file:
        tokens = tokenize.generate_tokens(file.readline)
        return {token.start[0]: token for token in tokens if token.type == tokenize.COMMENT}


def comment_for(path: str, node: ast.AST) -> str:
    """The comment lines just above a piece of code, or else the comment at its end."""
    found = comments(path)
    above = []
    line = node.lineno - 1
    while line in found and found[line].line.lstrip().startswith("#"):
        above.insert(0, found[line])
        line -= 1
    beside = [found[line] for line in range(node.lineno, node.end_lineno + 1) if line in found]
    return " ".join(token.string.removeprefix("# ") for token in above or beside)


@cache
def syntax(path: str) -> ast.Module:
    return ast.parse(Path(path).read_text(encoding="utf-8"))


def field_comment(owner: type, name: str) -> str:
    path = inspect.getfile(owner)
    [definition] = [node for node in syntax(path).body if getattr(node, "name", None) == owner.__name__]
    [field] = [node for node in definition.body if isinstance(node, ast.AnnAssign) and node.target.id == name]
    return comment_for(path, field)


# Commands


def command(name: str) -> str:
    subcommand = cli.COMMANDS[name]
    with patch.dict(os.environ, {VARIABLE: ""}):  # which would make `--data` optional
        [commands] = cli._parser(chosen=name)._subparsers._group_actions
    arguments = [
        action
        for action in commands.choices[name]._actions
        if action.dest != "help" and action.help != argparse.SUPPRESS
    ]
    needed = [spelling(action) for action in arguments if action.required or not action.option_strings]
    summary = f"`{' '.join(['feedercast', name, *needed])}`: {subcommand.summary}."
    if subcommand.extra and not subcommand.plain_module:
        summary += f" It needs the extra `{subcommand.extra}`."
    rows = [
        (f"`{spelling(action)}`", (action.help or "") % vars(action))
        for action in arguments
        if action.help or action.option_strings
    ]
    return paragraphs([f"### feedercast {name}", summary, table(["argument", "meaning"], rows)])


def spelling(action: argparse.Action) -> str:
    flags = ", ".join(action.option_strings)
    if action.nargs == 0:
        return flags
    choices = ",".join(map(str, action.choices or ()))
    value = action.metavar or (f"{{{choices}}}" if choices else action.dest.upper())
    value = {"?": f"[{value}]", "*": f"[{value} …]", "+": f"{value} …"}.get(action.nargs, value)
    return f"{flags} {value}".strip()


# Configs


class ConfigTables:
    """Describes each key once. A later table that shares it links to the first."""

    def __init__(self) -> None:
        self._table_of_key: dict[tuple[type, str], str] = {}
        self._table_of_type: dict[type, str] = {}

    def sections(self, struct: types.StructType, path: str = "", title: str = "") -> Iterator[str]:
        rows, inner_tables = [], []
        shared: dict[str, list[str]] = {}
        for owner, field in keys_of(struct):
            first_title = self._table_of_key.setdefault((owner, field.name), title)
            if first_title != title:
                shared.setdefault(first_title, []).append(field.encode_name)
                continue
            if inner := struct_in(field.type):
                inner_path = path + field.encode_name
                if inner.cls not in self._table_of_type:
                    inner_title = f"[[{inner_path}]]" if is_list(field.type) else f"[{inner_path}]"
                    self._table_of_type[inner.cls] = inner_title
                    inner_tables.append((inner, f"{inner_path}.", inner_title))
                kind = "table: see " + link(self._table_of_type[inner.cls])
                default = "required" if field.required else ""
            else:
                kind, default = described(field.type), default_of(field)
            rows.append((f"`{field.encode_name}`", kind, default, field_comment(owner, field.name)))

        if title:
            yield f"### `{title}`"
        for first_title, keys in shared.items():
            yield f"It takes these keys of {link(first_title)}: {code(keys)}."
        yield table(["key", "value", "default", "meaning"], rows)
        for inner_table in inner_tables:
            yield from self.sections(*inner_table)


def keys_of(struct: types.StructType) -> Iterator[tuple[type, types.Field]]:
    """With the class that declares each. A transport's part stands for the keys of every such part."""
    for field in struct.fields:
        roles = [
            each.cls
            for each in getattr(field.type, "types", [field.type])
            if isinstance(each, types.CustomType)
        ]
        if not roles:
            yield next(cls for cls in struct.cls.__mro__ if field.name in inspect.get_annotations(cls)), field
        for part in (part for role in roles for part in parts_of(role)):
            for owner, key in keys_of(types.type_info(part)):
                yield owner, msgspec.structs.replace(key, required=False)


def link(title: str) -> str:
    return f"[`{title}`](#{title.strip('[]').replace('.', '')})"


def struct_in(kind: types.Type) -> types.StructType | None:
    match kind:
        case types.StructType():
            return kind
        case types.UnionType():
            return next(filter(None, map(struct_in, kind.types)), None)
        case types.CollectionType():
            return struct_in(kind.item_type)
    return None


def is_list(kind: types.Type) -> bool:
    given = [each for each in getattr(kind, "types", [kind]) if not isinstance(each, types.NoneType)]
    return all(isinstance(each, types.CollectionType) for each in given)


PLAIN_TYPES = {
    types.StrType: "text",
    types.BoolType: "`true` or `false`",
    types.DateType: "date",
    types.DictType: "table",
    types.TupleType: "pair",
    types.AnyType: "",
}


def described(kind: types.Type) -> str:
    match kind:
        case types.Metadata():
            return described(kind.type)
        case types.UnionType():
            return " or ".join(described(each) for each in kind.types if not isinstance(each, types.NoneType))
        case types.LiteralType():
            return code(map(json.dumps, kind.values))
        case types.IntType():
            return "integer" + bounds(kind)
        case types.FloatType():
            return "number" + bounds(kind)
        case types.CollectionType():
            most = f"up to {kind.max_length:,}: " if kind.max_length else ""
            return f"list ({most}{described(kind.item_type)})"
    return PLAIN_TYPES[type(kind)]


def bounds(kind: types.IntType | types.FloatType) -> str:
    """Without those that only keep out infinity."""
    signs = {">": kind.gt, "≥": kind.ge, "<": kind.lt, "≤": kind.le}
    stated = {sign: bound for sign, bound in signs.items() if bound is not None and abs(bound) < MAX_KW}
    if stated.keys() == {"≥", "≤"}:
        return f", {kind.ge:,} to {kind.le:,}"
    return ",".join(f" {sign} {bound:,}" for sign, bound in stated.items())


def default_of(field: types.Field) -> str:
    if field.required:
        return "required"
    if field.default in (None, (), msgspec.NODEFAULT):
        return ""
    return f"`{msgspec.json.encode(field.default).decode()}`"


# Topics, conditions and metrics


def topics() -> str:
    rows = []
    for path in sorted(DOCS.glob("schemas/*/*.json")):
        schema = json.loads(path.read_text(encoding="utf-8"))
        topic = schema["x-topic"]
        required = schema.get("required", ())
        fields = [f"`{name}`" if name in required else f"[`{name}`]" for name in schema["properties"]]
        meaning = " ".join(schema["description"].split()) + (" Retained." if schema.get("x-retained") else "")
        rows.append((f"[`{topic}`]({path.relative_to(DOCS).as_posix()})", meaning, ", ".join(fields)))
    return table(["topic", "meaning", "fields"], rows)


def condition_rows() -> Iterator[tuple[str, ...]]:
    path = inspect.getfile(conditions)
    keys = [key for node in ast.walk(syntax(path)) if isinstance(node, ast.Dict) for key in node.keys]
    meanings = {key.value: comment_for(path, key) for key in keys if isinstance(key, ast.Constant)}
    for name, effect in sorted(conditions.EFFECTS.items()):
        yield f"`{name}`", effect.mode, "yes" if effect.alarm else "no", meanings[name], effect.advice


def metrics() -> str:
    config = msgspec.convert({"site": {"id": "site", "timezone": "UTC"}, "nodes": [{"id": "node"}]}, Config)
    gateway = metric_rows(GatewayMetrics(config).collect())
    worker = metric_rows(FleetMetrics().registry.collect())
    site = {row for row in gateway if row[0].strip("`").removeprefix("feedercast_") in GAUGES}
    groups = {
        "Each site has these. A Kafka worker gives them only with `series_per_site = true`.": site,
        "Each process has these, and the usual `process_*`, which leave out the solver.": gateway & worker,
        "A gateway also has these.": gateway - worker - site,
        "A Kafka worker also has these.": worker - gateway,
    }
    return paragraphs(
        paragraphs([intro, table(["metric", "type", "meaning"], sorted(rows))])
        for intro, rows in groups.items()
    )


def metric_rows(families: Iterable) -> set[tuple[str, str, str]]:
    suffixes = {"counter": "_total", "info": "_info"}
    return {
        (f"`{family.name}{suffixes.get(family.type, '')}`", family.type, family.documentation)
        for family in families
        if not family.name.startswith("process_")
    }


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
