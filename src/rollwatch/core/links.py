"""Addresses of the console's pages. Names go in the query, since they may hold any character."""

from urllib.parse import urlencode

ROOT = "/console"


def path(page: str = "", /, **query: object) -> str:
    """A page's address. Empty parameters are left out, and `from_` stands for `from`."""
    given = {key.rstrip("_"): value for key, value in query.items() if value not in (None, "")}
    return f"{ROOT}/{page}" + (f"?{urlencode(given)}" if given else "")


def deployment_path(id: str) -> str:
    return path("deployment", id=id)


def service_path(name: str) -> str:
    return path("service", name=name)


def review_path(kind: str, version: int | str) -> str:
    return path("review", kind=kind, version=version)


def report_path(kind: str, version: int | str) -> str:
    return path("report", kind=kind, version=version)


def run_path(id: str) -> str:
    return path("run", id=id)


def data_path(version: str) -> str:
    return path("data", version=version)


def findings_path(key: str, data_version: str | None = None) -> str:
    return path("findings", id=key, version=data_version)


def public(address: str | None, page: str) -> str | None:
    """A page's whole address, if the service's own is known."""
    return address and f"{address}{page}"
