"""`feedercast check`, for many sites: whether their files are valid, and whether those are what they run."""

from argparse import Namespace

from feedercast.config import Config
from feedercast.config.digest import config_hash
from feedercast.multisite.group import Group, open_group
from feedercast.multisite.replies import Replies


def main(args: Namespace) -> int:
    group = open_group(args)
    group.check_keys()
    if not args.live:
        rows = [(site_id, _described(group.listed[site_id])) for site_id in group.chosen]
        group.report(rows, None, f"{group.path} is valid.")
        return 0
    replies = group.read()
    faults = {site_id: _fault(group, site_id, replies) for site_id in group.chosen}
    passed = [(name, "ok", _as_run(group, name, replies)) for name, fault in faults.items() if not fault]
    failed = [(name, "CHECK", fault) for name, fault in faults.items() if fault]
    group.report([*passed, *failed], replies, f"{len(passed)} of {len(faults)} passed.")
    return 1 if failed else 0


def _described(config: Config | None) -> str:
    if config is None:
        return "listed by its id, so its config is not checked"
    assets = ", ".join(asset.id for asset in config.assets) or "none"
    return f"config hash {config_hash(config)}; nodes {len(config.nodes)}; assets {assets}"


def _as_run(group: Group, site_id: str, replies: Replies) -> str:
    config = "its file's config" if group.listed[site_id] else "no file to compare with"
    return f"{replies.statuses[site_id].mode}; {config}"


def _fault(group: Group, site_id: str, replies: Replies) -> str | None:
    if why := group.why_absent(site_id, replies):
        return why
    status, config = replies.statuses[site_id], group.listed[site_id]
    if config and not group.runs_its_file(site_id, replies):
        running = f"{status.config_hash or 'unknown'} in release {status.version or '0.1'}"
        return f"its config hash is {running}, and its file's is {config_hash(config)}"
    return f"{status.mode}: {status.reason}" if status.mode in ("degraded", "safe") else None
