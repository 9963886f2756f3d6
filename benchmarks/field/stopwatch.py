"""Time the replannings from the machine's side: they fill the gaps between its trials."""

import time
from typing import Any, Self

import jax
import numpy as np

from benchmarks.field.machine import Machine


class Stopwatch:
    """Stands in for a machine within a `with` block.

    Attributes:
        seconds: The process CPU time of each replanning in which JAX compiled nothing.
    """

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._began: float | None = None
        self.seconds: list[float] = []

    def __enter__(self) -> Self:
        jax.monitoring.register_event_duration_secs_listener(self._hear)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop()
        jax.monitoring.unregister_event_duration_listener(self._hear)

    def reset(self) -> np.ndarray:
        self._stop()
        return self._machine.reset()

    def step(self, action: np.ndarray) -> np.ndarray | None:
        measurement = self._machine.step(action)
        self._began = time.process_time()  # any step may be the trial's last
        return measurement

    def _hear(self, event: str, duration_secs: float, **details: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            self._began = None

    def _stop(self) -> None:
        if self._began is not None:
            self.seconds.append(time.process_time() - self._began)
        self._began = None
