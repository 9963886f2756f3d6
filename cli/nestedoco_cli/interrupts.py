"""Ctrl-C, for a command that owns its process.

Python answers a signal only between two of its own instructions, which a compilation puts off for seconds, and
libraries turn a `KeyboardInterrupt` in an import into other errors. So a thread watches for the signal, and ends the
process itself, except where a command has asked for something else.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

INTERRUPTED = 130

_busy = threading.RLock()
_cleanups: list[Callable[[], object]] = []
_raising, _finishing, _seen = threading.Event(), threading.Event(), threading.Event()


def _handle(*_: object) -> None:
    _seen.set()
    if _raising.is_set():
        raise KeyboardInterrupt


def _watch(receiver: socket.socket, sender: socket.socket) -> None:
    """The sender is held only to keep it open."""
    while True:
        if signal.SIGINT in receiver.recv(1) and not _raising.is_set():
            with _busy:
                if not _finishing.is_set():
                    for cleanup in reversed(_cleanups):
                        with contextlib.suppress(OSError):
                            cleanup()
                    with contextlib.suppress(OSError):
                        os.write(2, b"nestedoco: interrupted\n")
                    os._exit(INTERRUPTED)


def take_over() -> None:
    """From now on, Ctrl-C ends the process at once. A process that was told to ignore it still does."""
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        receiver, sender = socket.socketpair()
        sender.setblocking(False)
        signal.set_wakeup_fd(sender.fileno())
        signal.signal(signal.SIGINT, _handle)
        threading.Thread(target=_watch, args=(receiver, sender), daemon=True).start()


@contextlib.contextmanager
def raising() -> Iterator[None]:
    """Within, Ctrl-C raises `KeyboardInterrupt`, for work that saves what it has finished."""
    try:
        _raising.set()
        if _seen.is_set():  # too lately for the watching thread
            raise KeyboardInterrupt
        yield
    except Exception:
        if _seen.is_set():  # a library has made another error of it
            raise KeyboardInterrupt from None
        raise
    finally:
        finish()
        _raising.clear()


def finish() -> None:
    """Only the writing of results is left, which Ctrl-C must not cut in half. From now on it is ignored."""
    with _busy:
        _finishing.set()


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Within, the process is not ended."""
    with _busy:
        yield


@contextlib.contextmanager
def cleaning(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call `cleanup` on the way out, even if that is by Ctrl-C."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        with _busy:
            _cleanups.remove(cleanup)
            cleanup()
