"""Great Expectations' Data Docs as plain markup: their own pages load scripts from the internet."""

from html.parser import HTMLParser

from markupsafe import Markup, escape

from rollwatch.lake.object_store import ObjectStore

TAGS = {
    name: name for name in ("div", "p", "ul", "li", "table", "thead", "tbody", "tr", "th", "td")
}
TAGS |= {"h5": "h3", "h6": "h4"}
# In a table, only an icon's font shows the status.
STATUS = {"text-success": ("passed", "Passed"), "text-danger": ("failed", "Failed")}


class _Results(HTMLParser):
    """Keeps the text and the tables of a page's sections. No attribute gets through."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._open: list[tuple[str, bool, str]] = []
        """Each element's name, whether it is shown, and what closes it."""

    @property
    def _is_shown(self) -> bool:
        return bool(self._open) and self._open[-1][1]

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = dict(attrs)
        classes = set((given.get("class") or "").split())
        folded = "collapse" in (*classes, given.get("data-toggle")) or "hidden" in given
        shown = "ge-section" in classes or (
            self._is_shown and not folded and tag not in ("script", "style")
        )
        name = "code" if "badge" in classes else TAGS.get(tag)
        in_cell = any(one[0] == "td" for one in self._open)
        if shown and in_cell and tag == "i" and (said := STATUS.keys() & classes):
            self.parts.append('<span class="badge {}">{}</span>'.format(*STATUS[said.pop()]))
        elif shown and (name or tag == "br"):
            self.parts.append(f"<{name or tag}>")
        if tag != "br":
            self._open.append((tag, shown, f"</{name}>" if shown and name else ""))

    def handle_endtag(self, tag: str) -> None:
        while any(one[0] == tag for one in self._open):
            name, _, closing = self._open.pop()
            self.parts.append(closing)
            if name == tag:
                return

    def handle_data(self, data: str) -> None:
        if self._is_shown:
            self.parts.append(escape(data))


def pages_in(store: ObjectStore) -> dict[str, str]:
    """By table, the key of its newest results."""
    return {key.split("/")[1]: key for key in store.keys("validations") if key.endswith(".html")}


def results(store: ObjectStore, key: str) -> Markup:
    page = _Results()
    page.feed(store.read(key).decode(errors="replace"))
    return Markup("".join(page.parts))
