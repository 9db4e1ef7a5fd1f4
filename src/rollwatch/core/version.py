"""Which code made a result."""

import hashlib
import json
import os
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import rollwatch

LIBRARIES = ("numpy", "numba", "lightgbm", "torch", "scikit-learn")


@cache
def code_version() -> dict[str, str]:
    """The release, a hash of its source as installed, and the libraries that do arithmetic."""
    package, digest = Path(rollwatch.__file__).parent, hashlib.sha256()
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.toml")]):
        digest.update(path.read_bytes())
    return {
        "rollwatch": rollwatch.__version__,
        "source_sha256": digest.hexdigest(),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in LIBRARIES},
    }


def _commit() -> str | None:
    """Of the checkout that the package runs from, or of the repository that pip took it from."""
    root = Path(rollwatch.__file__).parents[2]
    with suppress(OSError, subprocess.SubprocessError, LookupError, metadata.PackageNotFoundError):
        if not (root / ".git").exists() or not (root / "src" / "rollwatch").is_dir():
            origin = metadata.distribution("rollwatch").read_text("direct_url.json")
            return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
        words = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        done = subprocess.run(words, cwd=root, capture_output=True, check=True, timeout=10)
        return done.stdout.decode().strip()
    return None


@cache
def build() -> dict[str, str]:
    """The commit and the image, where they are known. An image states its own."""
    commit = os.environ.get("ROLLWATCH_COMMIT") or _commit()
    found = {"commit": commit, "image": os.environ.get("ROLLWATCH_IMAGE")}
    return {key: value for key, value in found.items() if value}
