"""Which code made a result."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import rollwatch

LIBRARIES = ("numpy", "numba", "lightgbm", "torch", "scikit-learn")


@cache
def code_version() -> dict[str, str]:
    """The release, a hash of its source as installed, and the libraries that do arithmetic."""
    package, digest = Path(rollwatch.__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return {
        "rollwatch": rollwatch.__version__,
        "source_sha256": digest.hexdigest(),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in LIBRARIES},
    }
