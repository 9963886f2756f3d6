"""One command at a time on a state file. The system frees the lock of a process that dies, and no file stays behind."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from nestedoco import InputError
from nestedoco_cli import interrupts

_POLL_SECONDS = 0.1

_log = logging.getLogger(__name__)

if sys.platform == "win32":

    def _acquire(path: Path) -> int | None:
        try:
            return os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY)  # deleted once it is closed
        except FileExistsError:
            return None

    def _release(path: Path, descriptor: int) -> None:
        os.close(descriptor)

else:
    import fcntl

    def _acquire(path: Path) -> int | None:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
        with contextlib.ExitStack() as failing, contextlib.suppress(BlockingIOError, FileNotFoundError):
            failing.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), path.stat()):  # the last holder may have just deleted it
                failing.pop_all()
                return descriptor
        return None

    def _release(path: Path, descriptor: int) -> None:
        path.unlink(missing_ok=True)
        os.close(descriptor)


@contextlib.contextmanager
def locked(state: Path) -> Iterator[None]:
    """Wait until no other command is using the file, by this name or through a link, and keep others waiting."""
    target = Path(os.path.realpath(state))
    path, descriptor, waiting = target.parent / f".{target.name}.lock", None, False
    with interrupts.cleaning(lambda: None if descriptor is None else _release(path, descriptor)):
        while True:
            try:
                with interrupts.held_back():
                    descriptor = _acquire(path)
            except OSError as error:
                raise InputError(f"{state} cannot be written: {error.strerror}") from None
            if descriptor is not None:
                break
            if not waiting:
                _log.warning(f"waiting for another command to finish with {state}")
            waiting = True
            time.sleep(_POLL_SECONDS)
        yield
