"""What the gateway shows people over HTTP: its status as a page or as text, and its forecasts.

The page is one read-only document, with no script and nothing fetched from elsewhere.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from feedercast.gateway.page import forecasts
from feedercast.gateway.page.overview import overview, pages_of
from feedercast.gateway.page.wording import for_terminal
from feedercast.monitoring.http import Query, Reply, Route
from feedercast.monitoring.latest import Latest

if TYPE_CHECKING:
    from jinja2 import Template

_PARTS_A_WRITE = 100  # a week of twelve nodes is a megabyte, and several more if it is made whole
_REFRESH_S = {"wall": 15, "readings": 5}


def routes(latest: Latest, config_path: Path) -> dict[str, Route]:
    # Read now: an upgrade may replace the files under a running agent.
    sources = {each.name: each.read_text("utf-8") for each in (files(__name__) / "templates").iterdir()}
    template = cache(partial(_template, sources))
    return {
        "/": partial(_page, template, latest, config_path),
        "/status.txt": partial(_text, template, latest, config_path),
        "/forecast.json": partial(forecasts.as_json, latest),
        "/forecast.csv": partial(forecasts.as_csv, latest),
    }


def _template(sources: dict[str, str], name: str) -> "Template":
    import jinja2  # 2 MB, so not before someone asks for a page

    return jinja2.Environment(
        loader=jinja2.DictLoader(sources),
        autoescape=jinja2.select_autoescape(),
        finalize=for_terminal if name.endswith(".txt") else None,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)


def _page(template: Callable[[str], "Template"], latest: Latest, config_path: Path, query: Query) -> Reply:
    pages = pages_of(latest.config)
    page = next((each for each in pages if str(each) == query.get("page")), 1)
    html = template("page.html").stream(
        overview=overview(latest, config_path, query, page),
        page=page,
        pages=pages,
        refresh_s=_REFRESH_S[latest.config.site.clock],
    )
    html.enable_buffering(_PARTS_A_WRITE)
    return Reply((part.encode() for part in html), "text/html; charset=utf-8")


def _text(template: Callable[[str], "Template"], latest: Latest, config_path: Path, query: Query) -> Reply:
    found = overview(latest, config_path, query)
    return Reply(template("status.txt").render(overview=found).encode())
