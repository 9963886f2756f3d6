"""One `controller_step` of the exported quadrotor, in a trial with a gust and sensor noise."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nestedoco_control as nc
from benchmarks.contest import DisagreementError
from benchmarks.report import Row, duration
from benchmarks.workers import fresh_process

_LEARNED_TRIALS, _WILD_TRIALS, _REPLAYS_A_TURN = 3, 100, 200
_NOISE, _GUST = 0.003, np.array([0, 0, 0, 0.05, 0.02, 0])

# Replays a trial's measurements, and prints each step's seconds and actions. Reading the clock is included.
_TIMER = r"""
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "controller.h"

int main(int argc, char **argv)
{
    static double y[CONTROLLER_STEPS][CONTROLLER_MEASUREMENTS], rows[CONTROLLER_STEPS][1 + CONTROLLER_ACTIONS];
    controller_state s;
    if (argc != 2 || !fread(y, sizeof y, 1, stdin))
        return 1;
    for (int replay = atoi(argv[1]); replay > 0; replay--) {
        controller_reset(&s);
        for (int t = 0; t < CONTROLLER_STEPS; t++) {
            struct timespec start, end;
            clock_gettime(CLOCK_MONOTONIC, &start);
            controller_step(&s, y[t], rows[t] + 1);
            clock_gettime(CLOCK_MONOTONIC, &end);
            rows[t][0] = (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
        }
        fwrite(rows, sizeof rows, 1, stdout);
    }
    return 0;
}
"""


def _export(directory: str, gpc: bool) -> tuple[np.ndarray, np.ndarray]:
    """Learn and export. Returns the measurements and actions of the next trial in Python."""
    system = nc.system("quadrotor")
    controller = nc.learn(
        system.problem, system.plant, _LEARNED_TRIALS, nc.Adaptive(gpc=gpc), progress=False
    ).controller
    controller.export_c(directory)
    gusts = np.zeros((_LEARNED_TRIALS + 1, system.problem.horizon, len(_GUST)))
    gusts[-1, 30:60] = _GUST
    controller.run_trial(nc.Simulator(system.plant.dynamics, disturbances=gusts, sensor_noise=_NOISE))
    return controller.last_measurements[:-1], controller.last_trial.actions


def _replayed(timer: Path, measured: np.ndarray, replays: int) -> np.ndarray:
    output = subprocess.check_output([timer, str(replays)], input=measured.tobytes())
    return np.frombuffer(output).reshape(replays, len(measured), -1)


class Step(NamedTuple):
    name: str
    gpc: bool

    def rows(self, turns: int, clock: str) -> Iterator[Row]:
        """Always on the wall clock, which is quicker to read. Medians leave out the waits of a busy machine."""
        with tempfile.TemporaryDirectory() as directory, fresh_process() as worker:
            measured, actions = worker.submit(_export, directory, self.gpc).result()
            if ("#define CONTROLLER_HAS_GPC 1" in Path(directory, "controller.h").read_text()) != self.gpc:
                raise DisagreementError(f"{self.name}: the method turned GPC off")
            Path(directory, "timer.c").write_text(_TIMER)
            for arguments in "-c controller.c", "timer.c controller.o -o timer -lm":
                subprocess.run(["cc", "-std=c99", "-O2", *arguments.split()], cwd=directory, check=True)
            size, timer = os.path.getsize(Path(directory, "controller.o")), Path(directory, "timer")
            rows = _replayed(timer, measured, _REPLAYS_A_TURN * turns)
            # Readings that drift at random may drive GPC's weights to their bounds, where its learner must iterate.
            drifts = np.random.default_rng(0).normal(size=(_WILD_TRIALS, *measured.shape)).cumsum(axis=1)
            wild = max(np.median(_replayed(timer, measured + d, 3 * turns)[..., 0], axis=0).max() for d in drifts)
        if not (difference := np.abs(rows[..., 1:] - actions).max() / np.abs(actions).max()) <= 1e-6:
            raise DisagreementError(f"{self.name}: the actions differ from Python's by {difference:.1e}")
        times = np.median(rows[..., 0], axis=0)
        yield {
            "Case": self.name,
            "Mean step": duration(times.mean()),
            "Slowest step": duration(times.max()),
            "Slowest on wild readings": duration(wild),
            "Difference": f"{difference:.0e}",
            "Object file": f"{size / 1e3:.0f} kB",
        }


CASES = [Step("Exported step, without GPC", False), Step("Exported step, with GPC", True)]
