"""The last release's package, from the repository's history."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

from benchmarks.release.side import ROOT

RELEASE = "7fb631f"


@contextmanager
def unpacked() -> Iterator[Path | None]:
    """A folder that holds its ``jaxfts``, or None outside a git checkout that has the release."""
    try:
        command = ["git", "archive", "--format=zip", RELEASE, "jaxfts"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with TemporaryDirectory(prefix="jaxfts-release-") as folder:
        ZipFile(BytesIO(archive)).extractall(folder)
        yield Path(folder)
