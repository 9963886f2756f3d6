"""Process-wide settings, which the command may make and the library may not."""

import _thread
import contextlib
import gc
import os
import sys
import threading
from pathlib import Path

import jax

import nestedoco as no

_CACHE_SECONDS = 0.05  # a quicker compilation is not worth a file
_CACHE_BYTES = 200_000_000  # a command's programs take about a megabyte, so this serves many different problems


def _keep_interruption(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback. Send it again, once that is over."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)


def trim_cache(directory: Path, most_bytes: int) -> None:
    """Delete the programs that were used least recently, until the rest fit.

    JAX's own limit needs another package, and fails on entries that were written without it.
    """
    with contextlib.suppress(OSError):  # another command may be trimming it too
        entries = [(path.stat(), path) for path in directory.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink()


def prepare_jax() -> None:
    """Tune XLA, and keep compiled programs on disk for the next run."""
    gc.set_threshold(100_000)  # tracing makes many objects, and few cycles
    sys.unraisablehook = _keep_interruption
    no.tune_xla()
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nestedoco")
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # a read-only or missing home only makes runs slower
        return
    if os.access(directory, os.W_OK):
        trim_cache(directory, _CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(directory))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _CACHE_SECONDS)
