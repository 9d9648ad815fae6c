"""Writing a file so that it is whole or untouched."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A draft, which takes the place of `target` if the block ends without an error.

    The draft lies in a folder that only its owner can read. The file keeps its permissions, and a
    symbolic link still leads to it.
    """
    target = Path(os.path.realpath(target))
    with tempfile.TemporaryDirectory(".tmp", ".draft-", target.parent) as folder:
        draft = Path(folder) / target.name
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
