"""The source of earlier releases, from git's history."""

import io
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASES = ["af77b8f"]


def unpack(commit, folder):
    """Whether this copy has the history from which to write `commit` to `folder`."""
    packed = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if not packed.returncode:
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
            archive.extractall(folder, filter="data")
    return not packed.returncode
