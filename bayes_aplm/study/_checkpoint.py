"""A folder with one small file for each finished replicate, from which a study resumes."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.errors import StorageError
from bayes_aplm.storage._atomic import replacing

FORMAT_VERSION = 1


class Checkpoint:
    """A study's finished replicates. Only the parent writes, so workers need no shared disk."""

    def __init__(self, folder: str | PathLike[str], part: str, study: dict[str, Any]) -> None:
        """Each condition has its own `part` of the folder."""
        self.folder = Path(folder).expanduser() / part
        manifest, wanted = self.folder / "study.json", {"format_version": FORMAT_VERSION} | study
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists() and not any(self.folder.glob("replicate-*.json")):
                self._write(manifest, wanted)
            found = json.loads(manifest.read_text())
        except (OSError, ValueError) as error:
            raise StorageError(f"Cannot use {str(folder)!r} as a checkpoint: {error}") from error
        if changed := [key for key in wanted | found if found.get(key) != wanted.get(key)]:
            raise StorageError(
                f"{str(folder)!r} holds another study: it differs in {listing(changed)}. "
                "Give a new checkpoint folder, or delete this one."
            )

    def read(self, replicates: int) -> dict[int, Any]:
        """The finished replicates. A damaged one is left to be run again."""
        records = {}
        for replicate in range(replicates):
            if (path := self._path(replicate)).exists():
                try:
                    records[replicate] = json.loads(path.read_text())
                except ValueError:
                    finding = f"{path.name} is damaged, so that replicate is run again."
                    announce([Note("damaged_checkpoint", finding)])
        return records

    def add(self, record: dict[str, Any]) -> None:
        """Keep a replicate. A failed run is left to be run again, as its error may name rows."""
        runs = [run for run in record["runs"] if not run["error"]]
        self._write(self._path(record["replicate"]), record | {"runs": runs})

    def _path(self, replicate: int) -> Path:
        return self.folder / f"replicate-{replicate:06d}.json"

    @staticmethod
    def _write(path: Path, content: dict[str, Any]) -> None:
        with replacing(path) as draft:
            draft.write_text(json.dumps(content))
