"""An earlier commit of the package, to be timed beside today's in the same environment."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "e03395c"
"""0.2.0"""


def source_of(commit: str, folder: Path) -> Path:
    """Its `src`, which is kept in the folder, with the kernels that it compiles."""
    if not (folder / commit).exists():
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / commit, filter="data")
    return (folder / commit / "src").resolve()


def importing(source: Path) -> dict[str, str]:
    """The environment of a process that is to run that source."""
    return os.environ | {"PYTHONPATH": str(source)}
