"""Write a file so that a crash leaves either the old contents or the new."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file at `path`, or the one it links to, with `data`. Raises `OSError` on failure."""
    target = Path(os.path.realpath(path))
    # Not `tempfile`, whose files only their owner can read.
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            # The file may be new, or on a drive that has no permissions.
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
