"""A page's sections. Each stands between two marks, and the prose around them is written by hand."""

import re


def _marked(page: str, name: str) -> re.Match[str]:
    marked = re.search(f"<!-- begin {name} -->\n(.*?)<!-- end {name} -->", page, re.DOTALL)
    if not marked:
        raise ValueError(f"the page has no marks for the section {name}")
    return marked


def section(page: str, name: str) -> str:
    return _marked(page, name)[1]


def with_section(page: str, name: str, text: str) -> str:
    start, end = _marked(page, name).span(1)
    return f"{page[:start]}{text}\n{page[end:]}"
