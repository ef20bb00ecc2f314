"""HTML in which any plain string is text. Only what these functions return is taken as markup."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import chain


class Markup(str):
    """HTML that is safe as it is."""


def tag(name: str, *children: str | None, **attributes: object) -> Markup:
    """`name` may carry classes, as in `p.note`. An underscore in an attribute's name stands for a hyphen."""
    name, *classes = name.split(".")
    given = {"class": " ".join(classes) or None, **attributes}
    opening = "".join(
        f' {key.replace("_", "-")}="{escape(str(value))}"' for key, value in given.items() if value is not None
    )
    inner = "".join(child if isinstance(child, Markup) else escape(child) for child in children if child)
    return Markup(f"<{name}{opening}>" if name in ("input", "wbr") else f"<{name}{opening}>{inner}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], total: bool = False) -> Markup:
    """The first column is text, and the others numbers. With `total`, the last row stands out."""

    def row(cells: Sequence[str], kind: str) -> Markup:
        return tag("tr", *(tag(kind if k == 0 else f"{kind}.number", cell) for k, cell in enumerate(cells)))

    body = tag("tbody", *(row(cells, "td") for cells in rows))
    return tag("div.scroll", tag("table.total" if total else "table", tag("thead", row(header, "th")), body))


def facts(pairs: Mapping[str, str]) -> Markup:
    return tag("dl.facts", *chain.from_iterable((tag("dt", name), tag("dd", text)) for name, text in pairs.items()))


def breakable(name: str) -> Markup:
    """A level's name, which may wrap after each slash."""
    first, *rest = name.split("/")
    return tag("span", first, *chain.from_iterable(("/", tag("wbr"), part) for part in rest))


def switch(label: str, panels: Mapping[str, Markup]) -> Markup:
    """Panels of which a menu shows one at a time, to begin with the first."""
    options = (tag("option", name, selected="" if k == 0 else None) for k, name in enumerate(panels))
    bodies = (tag("div.panel", panel, hidden=None if k == 0 else "") for k, panel in enumerate(panels.values()))
    return tag("div.switch", tag("label.menu", label, tag("select", *options)), *bodies)
