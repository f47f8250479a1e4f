"""What was understood of the files, as lines for the user to check. Many files and nodes make few lines."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import SupportsInt

_MOST_FACTS = 20
_SUBJECTS = (
    *("Layout", "Time", "Nodes named by", "Unit", "Netted", "Phases", "Kept beside the load"),
    *("Interval", "Stamps", "Times", "Not nodes", "Passed over"),
)


@dataclass
class Notes:
    facts: dict[str, dict[str, None]] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)  # quality flags on values that were kept

    def add(self, subject: str, fact: str) -> None:
        self.facts.setdefault(subject, {})[fact] = None

    def drop(self, count: SupportsInt, what: str) -> None:
        self.dropped[what] += int(count)

    def layout_lines(self) -> Iterator[str]:
        for subject in _SUBJECTS:
            if facts := list(self.facts.get(subject, ())):
                if len(facts) > _MOST_FACTS:
                    facts[_MOST_FACTS:] = [f"{len(facts) - _MOST_FACTS:,} more"]
                yield f"{subject}: {', '.join(facts)}"

    def loss_lines(self) -> Iterator[str]:
        yield from (f"Dropped: {count:,} {what}" for what, count in self.dropped.items() if count)
        if flags := ", ".join(f"{text!r} on {count:,}" for text, count in self.flags.most_common(5) if count):
            yield f"Quality flags not applied: {flags} values; --missing FLAG makes such values gaps"

    def assumed_lines(self) -> Iterator[str]:
        return (f"Assumed: {fact}" for fact in list(self.facts.get("Assumed", ()))[:_MOST_FACTS])
