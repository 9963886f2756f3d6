"""A directory with a file for each cell, named after all that determines its result."""

import contextlib
import logging
import tempfile
from pathlib import Path

from nestedoco.support.archive import FilePath, load_archive, save_archive
from nestedoco.support.checks import InputError
from nestedoco.sweeps.cells import Job, Outcome

_KIND = "sweep cell"

_log = logging.getLogger(__name__)


class Store:
    """A changed case has another key, so it neither finds nor replaces the cells of the old one."""

    def __init__(self, directory: FilePath) -> None:
        try:
            self._directory = Path(directory)
            self._directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._directory).close()
        except (OSError, TypeError) as error:
            cause = "it is not a directory" if isinstance(error, FileExistsError | TypeError) else error.strerror
            raise InputError(f"cannot store the sweep's cells in {directory}: {cause}") from None

    def _path(self, key: str, seed: int, failed: bool = False) -> Path:
        # A failure has its own name, so that it cannot replace what a second sweep has just finished.
        return self._directory / f"{key}-{seed}{'.failed' * failed}.npz"

    def load(self, key: str, seed: int) -> Outcome | None:
        """The cell, if it has finished. A file that cannot be used is set aside."""
        if not (path := self._path(key, seed)).exists():
            return None
        try:
            header, arrays = load_archive(path, _KIND)
            if (header["key"], header["seed"]) == (key, seed):
                return Outcome({name: arrays[f"m{k}"] for k, name in enumerate(header["measures"])}, header["versions"])
        except (InputError, KeyError):
            pass
        _log.warning(f"{path} is damaged: it is set aside, and its cell is run again")
        with contextlib.suppress(OSError):  # saving the cell will say what is wrong
            path.replace(path.with_suffix(".damaged"))
        return None

    def save(self, job: Job, seed: int, outcome: Outcome) -> None:
        header = {"key": job.key, "seed": seed, "labels": dict(job.case.labels), "versions": outcome.versions}
        failed = self._path(job.key, seed, failed=True)
        if outcome.error is not None:
            save_archive(failed, _KIND, {**header, "error": outcome.error, "traceback": outcome.trace}, {})
            return
        arrays = {f"m{k}": values for k, values in enumerate(outcome.measures.values())}
        save_archive(self._path(job.key, seed), _KIND, {**header, "measures": list(outcome.measures)}, arrays)
        failed.unlink(missing_ok=True)
