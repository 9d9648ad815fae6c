"""A folder with one small file for each finished replicate, from which a study resumes."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from bayes_aplm.core._arguments import listing
from bayes_aplm.core._notes import Note, announce
from bayes_aplm.errors import StorageError
from bayes_aplm.storage._atomic import replacing
from bayes_aplm.study._conditions import Condition
from bayes_aplm.study._replicate import Record, Task, fingerprint

FORMAT_VERSION = 2
"""Version 1 named its `methods` and their `effects` in the manifest, and held no digest of code."""


class Checkpoint:
    """A study's finished runs. Only the parent writes, so workers need no shared disk.

    Each run holds a digest of its method's code. It counts for as long as that stays the same.
    """

    def __init__(self, folder: str | PathLike[str], case: Condition, task: Task) -> None:
        """Each condition has its own part of the folder."""
        self.folder, self._task = Path(folder).expanduser() / case.folder, task
        digests = [fingerprint(task.generate, task.seed, 0, end) for end in ("\n", "\r\n")]
        wanted = {"format_version": FORMAT_VERSION, "seed": task.seed, "level": task.level}
        study = wanted | {"data": digests[0], "condition": case.labels}
        manifest = self.folder / "study.json"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists() and not any(self.folder.glob("replicate-*.json")):
                self._write(manifest, study)
            found = self._migrated(json.loads(manifest.read_text()), digests)
        except (OSError, ValueError) as error:
            raise StorageError(f"Cannot use {str(folder)!r} as a checkpoint: {error}") from error
        if changed := [key for key in study if found.get(key) != study[key]]:
            raise StorageError(
                f"{str(folder)!r} holds another study: it differs in {listing(changed)}. "
                "Give a new checkpoint folder, or delete this one."
            )
        self._adopted = found.get("adopted", {})
        if self._adopted:
            self._write(manifest, found)
        self._others: dict[int, Record] = {}

    def _migrated(self, found: dict[str, Any], digests: list[str]) -> dict[str, Any]:
        """The manifest in today's version. Runs of version 1 are taken for those of the code that
        first resumes them. Its digest of the data had the system's line ends."""
        if found.get("format_version") == 1:
            data = digests[0] if found["data"] in digests else found["data"]
            found = {"condition": {}} | found | {"format_version": FORMAT_VERSION, "data": data}
        for name in self._task.methods.keys() & found.get("methods", ()):
            if (name in found.get("effects", ())) == (name in self._task.on_effects):
                found.setdefault("adopted", {}).setdefault(name, self._task.digests[name])
        return found

    def read(self, replicates: int) -> dict[int, Record]:
        """For each replicate, the runs that still count. A damaged file is left to be run again."""
        records = {}
        for replicate in range(replicates):
            if (path := self._path(replicate)).exists():
                try:
                    record = json.loads(path.read_text())
                except ValueError:
                    finding = f"{path.name} is damaged, so that replicate is run again."
                    announce([Note("damaged_checkpoint", finding)])
                    continue
                names = {run["method"] for run in record["runs"]}
                self._others[replicate] = _of_methods(record, names - self._task.methods.keys())
                valid = {run["method"] for run in record["runs"] if self._counts(run)}
                records[replicate] = _of_methods(record, valid)
        return records

    def _counts(self, run: Record) -> bool:
        task, name = self._task, run["method"]
        same = (
            name in task.methods and run.get("code", self._adopted.get(name)) == task.digests[name]
        )
        return (
            same
            and not run["error"]
            and task.measure_digests.items() <= run.get("measured", {}).items()
        )

    def add(self, record: Record) -> None:
        """Keep a replicate, beside its runs of methods that this call does not have. A failed run
        is left to be run again, as its error may name rows."""
        record = _of_methods(record, {run["method"] for run in record["runs"] if not run["error"]})
        if others := self._others.pop(record["replicate"], None):
            record |= {part: record[part] + others[part] for part in ("runs", "rows")}
        self._write(self._path(record["replicate"]), record)

    def _path(self, replicate: int) -> Path:
        return self.folder / f"replicate-{replicate:06d}.json"

    @staticmethod
    def _write(path: Path, content: dict[str, Any]) -> None:
        with replacing(path) as draft:
            draft.write_text(json.dumps(content))


def _of_methods(record: Record, names: set[str]) -> Record:
    parts = ("runs", "rows")
    return record | {k: [own for own in record[k] if own["method"] in names] for k in parts}
