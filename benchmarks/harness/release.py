"""The first release of spcore, built beside the checkout: the baseline where no peer installs."""

import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness.cases import MissingPeerError

COMMIT = "a91090c"


def release_folder(checkout: Path) -> Path:
    """The folder that holds the release: ``SPCORE_RELEASE``, or one built from the history."""
    if given := os.environ.get("SPCORE_RELEASE"):
        return Path(given)
    target = checkout / "build" / f"release-{COMMIT}"
    if not target.is_dir():
        with tempfile.TemporaryDirectory() as folder:
            archive, source = Path(folder, "source.tar"), Path(folder, "source")
            export = ["git", "-C", checkout, "archive", "--output", archive, COMMIT]
            if subprocess.run(export, capture_output=True).returncode:
                raise MissingPeerError(f"the checkout's history lacks {COMMIT}")
            with tarfile.open(archive) as files:
                files.extractall(source, filter="data")
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
            subprocess.run([*install, "--target", target, source], check=True)
    return target


def import_release(folder: Path) -> None:
    """Make ``spcore`` mean the release, in a process that has not imported it yet."""
    # An editable install's finder would come before any path.
    sys.meta_path[:] = [f for f in sys.meta_path if "Mesonpy" not in type(f).__name__]
    sys.path.insert(0, str(folder))
    import spcore

    if not Path(spcore.__file__).resolve().is_relative_to(folder.resolve()):
        raise RuntimeError(f"{folder} does not hold spcore.")
