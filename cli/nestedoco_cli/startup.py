"""Process-wide settings, which the command may make and the library may not."""

import _thread
import gc
import os
import sys
import threading
from pathlib import Path

import jax

import nestedoco as no

_CACHE_SECONDS = 0.05  # a quicker compilation is not worth a file


def _keep_interruption(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback. Send it again, once that is over."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)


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
        jax.config.update("jax_compilation_cache_dir", str(directory))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _CACHE_SECONDS)
