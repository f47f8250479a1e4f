"""A layout in words."""

from feedercast_sim.readers.layout import Layout, Series
from feedercast_sim.readers.notes import Notes


def describe_layout(layout: Layout, headings: list[str], timed: set[int], notes: Notes) -> None:
    """`timed` are the places of the columns that hold times."""
    shape = "a row for each day" if layout.row_per_day else "a row for each time"
    notes.add("Layout", layout.title or ("a row for each date and period" if layout.period_column else shape))
    for heading in filter(None, (*layout.time_columns, *layout.clock_columns, layout.period_column)):
        notes.add("Time", repr(heading))
    for heading in layout.node_columns:
        notes.add("Nodes named by", repr(heading))
    by_node: dict[str, list[Series]] = {}
    for series in layout.series:
        if series.is_load:
            by_node.setdefault(series.node, []).append(series)
            notes.add("Unit", unit_in_words(series))
        else:
            notes.add("Kept beside the load", repr(series.label))
    for parts in by_node.values():
        if len(parts) > 1 or parts[0].sign < 0:
            terms = " ".join(f"{'+' if each.sign > 0 else '−'} {each.label!r}" for each in parts)
            notes.add("Phases" if parts[0].phase else "Netted", terms.removeprefix("+ "))
    if layout.stamp and not (layout.period_column or all(each.cumulative for each in layout.series)):
        notes.add("Stamps", f"the {layout.stamp} of each interval")
    used = {*layout.node_columns, *layout.channel_columns, *(series.column for series in layout.series)}
    unused = [heading for place, heading in enumerate(headings) if place not in timed and heading not in used]
    for label in (*unused, *layout.ignore):
        if not label.startswith("Unnamed: "):
            notes.add("Not nodes", repr(label[:60]))


def unit_in_words(series: Series) -> str:
    if series.cumulative:
        return f"{series.unit}, as a running count"
    return f"{series.unit} per interval" if series.is_energy else series.unit
