"""Web addresses with `$names` in them. A value can only ever be text in the place it is given."""

import re
from collections.abc import Collection, Mapping
from urllib.parse import quote, unquote

from rollwatch.core.addresses import SECRET_PARAMETER

METADATA = "metadata."
PLACEHOLDER = re.compile(r"\$(?:\{(?P<braced>[\w.-]+)\}|(?P<bare>[A-Za-z]\w*))")
# A value may choose a subdomain, and never the site.
SITE = re.compile(r"https?://([\w.${}-]+\.(?=[\w-]+\.))?[\w.:\[\]-]+(?=[/?#]|$)")
RESERVED = ":/?#[]@!$&'()*+,;=%"


def _name(placeholder: re.Match[str]) -> str:
    return placeholder["braced"] or placeholder["bare"]


def names_in(template: str) -> set[str]:
    return set(map(_name, PLACEHOLDER.finditer(template)))


def checked(template: str, known: Collection[str]) -> str:
    """The template, or a ValueError that does not quote it. `metadata.KEY` is always known."""
    if not SITE.match(template):
        raise ValueError("must look like https://host/path, with no user or password")
    if SECRET_PARAMETER.search(template):
        raise ValueError("must hold no token or key, since everyone who reads a verdict sees it")
    for name in sorted(names_in(template)):
        if name not in known and not name.startswith(METADATA):
            choices = ", ".join(f"${one}" for one in known)
            raise ValueError(f"${name} is not one of {choices} and ${{{METADATA}KEY}}")
    return template


def _quote_depth(before: str) -> int:
    """In how many strings a place lies. Grafana has those of a query inside those of JSON."""
    opened: list[str] = []
    for backslashes in re.findall(r'(\\*)"', unquote(before)):
        opened = opened[:-1] if opened[-1:] == [backslashes] else [*opened, backslashes]
    return len(opened)


def _escaped(value: str, before: str) -> str:
    for _ in range(_quote_depth(before)):
        value = re.sub(r'["\\]', r"\\\g<0>", value).replace("\n", r"\n").replace("\t", r"\t")
    # In a path, `acme/shop` names a repository, and `..` would leave it.
    in_path = before.count("/") > 2 and not re.search("[?#]", before)
    keeps_slashes = in_path and ".." not in value.split("/")
    return quote(value, safe="/" * keeps_slashes, errors="replace")


def filled(template: str, values: Mapping[str, str]) -> str | None:
    """None if a name has no value."""
    parts, at = [], 0
    for found in PLACEHOLDER.finditer(template):
        if (value := values.get(_name(found))) in (None, ".."):
            return None
        parts += [quote(template[at : found.start()], safe=RESERVED)]
        parts += [_escaped(str(value), template[: found.start()])]
        at = found.end()
    return "".join(parts) + quote(template[at:], safe=RESERVED)
