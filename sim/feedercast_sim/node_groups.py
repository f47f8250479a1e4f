"""Which of a site's nodes must be worked on together."""

from feedercast.config import Config


def independent_groups(config: Config) -> list[list[str]]:
    """The nodes, split where no sum and no asset links them. The assets' group comes first."""
    carrying = list(config.carrying())
    neighbours: dict[str, list[str]] = {node.id: [] for node in config.nodes}
    links = [(carrying[0], node) for node in carrying]
    links += [(node.id, feeder) for node in config.nodes for feeder in node.sum_of]
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    groups = []
    for first in [*carrying, *neighbours]:
        group, waiting = [], [first]
        while waiting:
            if (node := waiting.pop()) in neighbours:
                group.append(node)
                waiting += neighbours.pop(node)
        if group:
            groups.append(group)
    return groups
