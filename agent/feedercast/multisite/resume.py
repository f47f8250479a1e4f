"""`feedercast resume`, for many sites. Each resume names a hold that its site has listed.

So it never ends a hold that the operator was not shown, however late it arrives, and it needs no clock.
"""

from argparse import Namespace

from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.multisite.group import Group, open_group
from feedercast.multisite.pause import check_reason, is_marked, why_unconfirmed
from feedercast.multisite.replies import ListedHold, Replies, SiteStatus
from feedercast.runtime.interlock import paused


def main(args: Namespace) -> int:
    check_reason(args.reason)
    if args.hold and args.all_holds:
        raise UserError("--all-holds: give it or --hold, not both")
    group = open_group(args)
    group.check_asset(args.asset)
    before = group.read()
    meant = {site_id: _meant(before.statuses.get(site_id), args) for site_id in group.chosen}
    requests = [
        (site_id, Pause(False, args.reason, hold=hold)) for site_id in meant for hold in meant[site_id]
    ]
    if args.hold and not requests:
        raise UserError(f"--hold: no site that is online lists a hold with the id {args.hold!r}")

    def has_ended(site_id: str, status: SiteStatus) -> bool:
        return status.online and all(hold.id not in meant[site_id] for hold in status.holds or ())

    after = Replies({site_id for site_id, _ in requests}, has_ended)
    if requests:
        group.channel.ask(requests, after, group.wait_s)
    rows, idle = [], set(group.without_assets())
    for site_id in group.chosen:
        if meant[site_id]:
            rows.append((site_id, *_of_asked(group, site_id, after, args.asset)))
        elif not args.hold and not (site_id in idle and group.runs_its_file(site_id, before)):
            rows.append((site_id, *_of_other(group, site_id, before, args.asset)))
    free = [row for row in rows if row[1] in ("resumed", "not paused")]
    of_asset = f" of {args.asset}" if args.asset else ""
    summary = f"No hold{of_asset} awaits a resume at {len(free)} of {len(rows)}."
    if any(row[1] == "STILL HELD" for row in rows):
        summary += " To end another hold, give --hold ID, or --all-holds."
    before.fault = before.fault or after.fault
    group.report([*free, *(row for row in rows if row not in free)], before, summary)
    return 0 if len(free) == len(rows) else 1


def _meant(status: SiteStatus | None, args: Namespace) -> list[str]:
    holds = [each for each in (status.holds or () if status else ()) if _is_of(each, args.asset)]
    if args.hold:
        return [hold.id for hold in holds if hold.id == args.hold]
    return [hold.id for hold in holds if hold.awaits_resume and (args.all_holds or is_marked(hold))]


def _is_of(hold: ListedHold, asset: str | None) -> bool:
    """A site with one asset lists a pause of it as the whole site's, so only its words name the asset."""
    return asset in (None, hold.asset) or hold.reason.startswith(f"{paused('', asset).reason[:-1]}:")


def _of_asked(group: Group, site_id: str, replies: Replies, asset: str | None) -> tuple[str, str]:
    status = replies.statuses.get(site_id)
    if status and replies.has_answered(site_id):
        return _state(status, "resumed", asset)
    refusals = (
        each.reason for each in (status.conditions if status else ()) if each.name == "resume_refused"
    )
    return "NOT CONFIRMED", next(refusals, None) or why_unconfirmed(group, site_id, replies)


def _of_other(group: Group, site_id: str, replies: Replies, asset: str | None) -> tuple[str, str]:
    if why := group.why_absent(site_id, replies):
        return "NOT CONFIRMED", why
    if replies.statuses[site_id].holds is None:
        return "NOT CONFIRMED", why_unconfirmed(group, site_id, replies)
    return _state(replies.statuses[site_id], "not paused", asset)


def _state(status: SiteStatus, if_free: str, asset: str | None) -> tuple[str, str]:
    """A hold that ends with its cause or is of another asset, is shown but is no failure of the resume."""
    holds: tuple[ListedHold, ...] = status.holds or ()
    listed = " ".join(f"{hold.id}: {hold.reason}" for hold in holds)
    is_held = any(hold.awaits_resume and (not asset or hold.asset in (None, asset)) for hold in holds)
    return "STILL HELD" if is_held else if_free, listed
