"""The pages of the docs, and the code blocks in them."""

import re

from tests.needs import ROOT

DOCS = ROOT / "docs"
OTHERS = ("README.md", "benchmarks/README.md", "CONTRIBUTING.md", "CHANGELOG.md")
PAGES = [*sorted(DOCS.glob("*.md")), *(ROOT / name for name in OTHERS)]


def text(name):
    return (DOCS / name).read_text(encoding="utf-8")


def blocks(*languages):
    """Each fenced block, by its page and line. The changelog's may be of an earlier release."""
    found = {}
    for page in PAGES[:-1]:
        content = page.read_text(encoding="utf-8")
        for match in re.finditer(r"^```(\w*)\n(.*?)^```", content, re.DOTALL | re.MULTILINE):
            if match[1] in languages:
                line = content.count("\n", 0, match.start()) + 1
                found[f"{page.name}:{line}"] = match[2]
    return found
