"""The registry of transports, and what each adds to the config.

A transport is a package with two modules. `config` has `TRANSPORT`, and imports no optional library. `driver`
has `connect(config, credentials)`, which gives a `devices.protocols.Driver`, and is imported only by a
gateway that has such a device. Libraries that it needs go in an extra with the package's name.

A device's table in a file holds the keys of a scaling, which knows no protocol, beside those of one
transport. As the file is read, the transport's keys become a `Part`, in a field of the scaling.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import msgspec
from msgspec.structs import fields

from feedercast.config.secrets import without_secrets
from feedercast.config.section import explain

if TYPE_CHECKING:
    from feedercast.config import Config

PACKAGES = [
    "feedercast.transports.mqtt",
    "feedercast.transports.modbus",
]

Table = dict[str, Any]


class Part:
    """A `Section` whose fields are the keys that a transport adds to a table."""

    __slots__ = ()
    role: ClassVar[str]  # the field that holds it
    is_required: ClassVar[bool] = True
    key: ClassVar[str]  # a table that has this key uses this part
    is_brokered: ClassVar[bool] = False  # it goes through the broker, as the agent's own messages do


class Source(Part):
    """Where a signal's numbers come from. The defaults suit one number that the gateway polls."""

    __slots__ = ()
    role = "source"
    is_instant: ClassVar[bool] = True  # unless `stamp` says otherwise, a value is of the moment it is read

    @property
    def origin(self) -> str:
        """Where to look when nothing comes."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """Two sources with one name give the same number."""
        return self.origin

    @property
    def name_key(self) -> str:
        """The key that tells it from others of its origin."""
        return self.key

    @property
    def added_count(self) -> int:
        """How many of a sample's numbers are added. The rest are subtracted."""
        return 1

    @property
    def is_polled(self) -> bool:
        return True

    @property
    def is_stamped(self) -> bool:
        """Whether its values bring their own time."""
        return False

    @property
    def gateway_only_key(self) -> str | None:
        """The key, if any, that needs a link to the device itself."""
        return self.key


class Target(Part):
    """Where a setpoint goes."""

    __slots__ = ()
    role = "target"

    @property
    def shares(self) -> int:
        """How many places get an equal share of it."""
        return 1

    @property
    def can_stop_alone(self) -> bool:
        """Whether the transport can see to it that the whole setpoint ends if the agent dies."""
        return False

    def stops_after_s(self, repeat_s: float) -> float | None:
        """How long the device runs on after the last setpoint, if the agent is what sets that."""
        return None


class Upkeep(Part):
    """What an inverter needs besides its signals and its setpoint."""

    __slots__ = ()
    role, is_required = "upkeep", False


P = TypeVar("P", bound=Part)


class Transport(NamedTuple):
    parts: tuple[type[Part], ...]
    check: Callable[["Config"], None] = lambda _config: None  # across tables; raises as `Section` says
    expand: Callable[[Table], Table] = lambda site: site  # writes out its shorthand, in a parsed file


def registered() -> dict[str, Transport]:
    """By package."""
    return {package: import_module(f"{package}.config").TRANSPORT for package in PACKAGES}


def parts_of(role: type[P]) -> list[type[P]]:
    return [kind for each in registered().values() for kind in each.parts if issubclass(kind, role)]


def package_of(part: Part) -> str:
    return next(package for package, each in registered().items() if type(part) in each.parts)


def with_part(table: Table, role: type[Part], where: str) -> Table:
    """The table, with its transport's keys parsed into one field. `where` names it in a `ValueError`.

    Another transport's keys may be there at their defaults, as in every config that 0.1.0 stored.
    """
    table, kinds = _flattened(table, role), parts_of(role)
    chosen = [kind for kind in kinds if table.get(kind.key) not in (None, [], ())]
    if role.role in table:
        raise ValueError(f"{where}.{role.role}: unknown key")
    if len(chosen) > 1:
        raise ValueError(f"{where}.{chosen[1].key}: give it or {chosen[0].key}, not both")
    if role.is_required and not chosen:
        others = " or ".join(kind.key for kind in kinds[1:])
        raise ValueError(f"{where}.{kinds[0].key}: missing; or give {others}")
    own = {key: table.pop(key) for kind in chosen for key in _defaults(kind) if key in table}
    for kind in kinds:
        for key, default in _defaults(kind).items():
            if table.pop(key, None) not in (None, [], (), default):
                raise ValueError(f"{where}.{key}: needs {kind.key}")
    try:
        return table | {role.role: msgspec.convert(own, chosen[0]) if chosen else None}
    except msgspec.ValidationError as error:
        raise ValueError(f"{where}.{explain(error)}") from None


def as_written(table: Table, role: type[Part], _where: str) -> Table:
    """An encoded table as a file would have it, with the secrets among its transport's keys withheld."""
    table = _flattened(table, role)
    for kind in parts_of(role):
        table = without_secrets(table, kind)
    return table


def _flattened(table: Table, role: type[Part]) -> Table:
    """A section that has been encoded has its part as a table of its own."""
    if not isinstance(part := table.get(role.role), dict | None):
        return dict(table)
    return {key: each for key, each in table.items() if key != role.role} | (part or {})


def _defaults(kind: Any) -> Table:
    return {field.encode_name: field.default for field in fields(kind)}
