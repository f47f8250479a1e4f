"""What a config and the ratings say of the nodes that a file should hold."""

import argparse
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from feedercast.config import Config, NodeConfig, SiteConfig
from feedercast.errors import UserError
from feedercast_sim.readers.ratings import rated, rated_names


def _no_settings(nodes: Sequence[str]) -> Mapping[str, NodeConfig]:
    return {}


@dataclass(frozen=True)
class Site:
    names: frozenset[str] = frozenset()  # a column with one of these is a node, whatever its words
    is_complete: bool = False  # no other node is of interest
    timezone: str | None = None
    only: frozenset[str] = frozenset()  # if there are any, the other nodes are not converted
    settings: Callable[[Sequence[str]], Mapping[str, NodeConfig]] = _no_settings  # with each one's rating


def site_of(args: argparse.Namespace, config: Config | None) -> Site:
    """From the config, and from `--rating` and `--node` in the commands that have them."""
    ratings, given = getattr(args, "rating", None) or [], getattr(args, "node", None)
    chosen = set[str]()
    if isinstance(given, list):  # until the nodes are known, a comma may be part of a name or separate two
        chosen = {name for text in given for name in (text, *text.split(","))}
    configured = {node.id: node for node in config.nodes} if config else {}

    def settings(nodes: Sequence[str]) -> Mapping[str, NodeConfig]:
        every = {node: NodeConfig(node) for node in nodes} | configured
        return {node.id: node for node in rated(list(every.values()), ratings)}

    names = frozenset({*configured, *rated_names(ratings), *chosen})
    if config:
        return Site(names, True, config.site.timezone, settings=settings)
    return Site(names, bool(chosen), only=frozenset(chosen), settings=settings)


def add_node_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--node", action="append", default=[], metavar="NAME", help="only this node; may be repeated"
    )


def chosen_nodes(given: Sequence[str], nodes: Collection[str]) -> set[str]:
    """Those that `--node` names, or else all."""
    names = [name for text in given for name in ([text] if text in nodes else text.split(","))]
    for name in names:
        require_node(name, nodes, "--node")
    return set(names or nodes)


def require_node(name: str, nodes: Collection[str], flag: str) -> None:
    if name not in nodes:
        near = get_close_matches(name, nodes, n=5, cutoff=0)
        raise UserError(f"{flag}: there is no node {name!r}; the nearest are {', '.join(map(repr, near))}")


def plain_config(name: str, timezone: str | None, nodes: Iterable[str]) -> Config:
    """For a file that comes with no config: a site of these nodes, with no rating and no battery."""
    return Config(SiteConfig(name, timezone or "UTC", clock="readings"), tuple(map(NodeConfig, nodes)))
