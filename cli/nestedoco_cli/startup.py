"""Process-wide settings, which the command may make and the library may not."""

import _thread
import gc
import sys
import threading

import nestedoco as no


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
    no.cache_compilations()
