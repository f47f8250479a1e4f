"""`feedercast pause`, for many sites. Each pause is marked, so that only its own hold confirms it."""

import re
import secrets
from argparse import Namespace

from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.multisite.group import Group, open_group
from feedercast.multisite.replies import ListedHold, Replies, SiteStatus
from feedercast.runtime.interlock import paused

MAX_REASON_CHARS = 180  # a site keeps 200, with the mark
_MARK = re.compile(r"\(request [0-9a-f]{6}\)\.\Z")


def main(args: Namespace) -> int:
    check_reason(args.reason)
    group, reason = open_group(args), f"{args.reason} (request {secrets.token_hex(3)})".strip()
    group.check_asset(args.asset)
    pause, idle = Pause(True, reason, asset=args.asset), group.without_assets()
    outcomes, replies = _ask(group, [name for name in group.chosen if name not in idle], pause)
    if idle:  # a copy of a site's file may be older than its battery
        replies = group.read()
        doubted = [name for name in idle if not group.runs_its_file(name, replies)]
        outcomes += _ask(group, doubted, pause)[0]
    confirmed = [row for row in outcomes if row[1] == "paused"]
    unconfirmed = [row for row in outcomes if row[1] != "paused"]
    summary = f"Confirmed by {len(confirmed)} of {len(outcomes)}."
    if unconfirmed:
        summary += " Take the others' batteries to be running."
    if left_out := len(group.chosen) - len(outcomes):
        summary = f"Left out, as they have no asset: {left_out}.\n{summary}"
    group.report([*confirmed, *unconfirmed], replies, summary)
    return 1 if unconfirmed else 0


def _ask(group: Group, site_ids: list[str], pause: Pause) -> tuple[list[tuple[str, str, str]], Replies]:
    """Returns a row for each site."""
    listed_as = paused(pause.reason, pause.asset).reason

    def own_hold(status: SiteStatus) -> ListedHold | None:
        return next((each for each in status.holds or () if each.reason == listed_as), None)

    replies, rows = Replies(site_ids, lambda site_id, status: status.online and bool(own_hold(status))), []
    if site_ids:
        group.channel.ask([(site_id, pause) for site_id in site_ids], replies, group.wait_s)
    for site_id in site_ids:
        if replies.has_answered(site_id) and (hold := own_hold(replies.statuses[site_id])):
            rows.append((site_id, "paused", f"by the hold {hold.id}{_extent(hold, pause.asset)}"))
        else:
            rows.append((site_id, "NOT CONFIRMED", why_unconfirmed(group, site_id, replies)))
    return rows, replies


def _extent(hold: ListedHold, asked: str | None) -> str:
    if hold.asset:
        return f", of {hold.asset} alone"
    return f", of the whole site, as {asked} is not one of several assets there" if asked else ""


def is_marked(hold: ListedHold) -> bool:
    """Whether this command made it."""
    return hold.kind == "paused" and bool(_MARK.search(hold.reason))


def check_reason(reason: str) -> None:
    if len(reason) > MAX_REASON_CHARS or not reason.isprintable():
        raise UserError(f"--reason must be one line of at most {MAX_REASON_CHARS} characters")


def why_unconfirmed(group: Group, site_id: str, replies: Replies) -> str:
    if site_id in replies.undelivered:
        return f"the broker has not taken the message: {replies.undelivered[site_id]}"
    status = replies.statuses.get(site_id)
    if status and not status.online:
        return f"offline: {status.reason}"
    if status and status.holds is None:
        return "its release lists no holds in its status"
    config = group.listed[site_id]
    may_lack_assets = status and not (config and config.assets)
    hint = "; if it has no asset, list it by a current copy of its file" if may_lack_assets else ""
    return f"no answer in {group.wait_s:g} s{hint}"
