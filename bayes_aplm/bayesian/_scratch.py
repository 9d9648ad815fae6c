"""Folders for PyTensor and ArviZ, which fail on import if they cannot write under the home one."""

import atexit
import os
import shutil
import tempfile


def _is_writable(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def lend_folders() -> None:
    """Where the home folder is read-only, point both at one that lasts as long as the process."""
    if os.path.isdir(home := os.path.expanduser("~")) and _is_writable(home):
        return
    try:
        scratch = tempfile.mkdtemp(prefix="bayes_aplm-")
    except OSError:
        return  # a fit needs no folder
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    if not _is_writable(os.environ.get("XDG_CACHE_HOME", "")):
        os.environ["XDG_CACHE_HOME"] = scratch
    if "compiledir" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={scratch}".lstrip(",")
