"""Sweeps on a real Dask scheduler with two worker processes, all on the loopback interface.

The tests share one cluster, which the last two take apart.
"""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import nestedoco as no
from nestedoco.sweeps import cluster as executor
from support.command import nestedoco
from support.sweeps import write_sweep

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def text_of(path):
    return path.read_text() if path.exists() else ""


class Cluster(NamedTuple):
    address: str
    scheduler: subprocess.Popen
    workers: dict[int, subprocess.Popen]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Its processes have a directory of their own, and cannot import the tests."""
    from distributed import Client

    home, started = tmp_path_factory.mktemp("cluster"), []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", "scheduler.json"]
        with (home / f"{len(started)}.log").open("w") as log:
            environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(home)}
            started.append(subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log))
        return started[-1]

    try:
        scheduler = start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        wait_for(lambda: text_of(home / "scheduler.json").endswith("}"))
        address = json.loads(text_of(home / "scheduler.json"))["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=240)
        yield Cluster(address, scheduler, {worker.pid: worker for worker in workers})
    finally:
        for process in started:
            process.kill()
            process.wait()


def noise(seed, scale):
    return scale * np.random.default_rng(seed).normal(size=3)


def stalling(seed, scale, folder):
    """The first worker to reach seed 3 leaves its process id, and goes no further.

    The file's path is computed here, since a change in a file that a parameter names would outdate the cells.
    """
    if seed == 3 and not (marker := Path(folder, "stalled")).exists():
        marker.write_text(f"{os.getpid()}\n")
        time.sleep(240)
    return noise(seed, scale)


def test_workers_get_the_code_and_give_the_local_results(cluster):
    def measure(seed, scale):
        return {"noise": noise(seed, 1 / scale)}

    here, there = (no.sweep(measure, {"scale": [1, 0, 2]}, seeds=4, scheduler=at) for at in (None, cluster.address))
    assert (there.computed, there.failed) == (8, 4)
    np.testing.assert_equal(there.table, here.table)
    used = no.sweep(lambda seed: os.getpid(), {}, seeds=20, scheduler=cluster.address).table["value"]
    assert set(used) <= set(cluster.workers)


def test_a_killed_command_resumes_to_the_local_results(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the paths are relative, so the workers could not open them
    command = [
        "sweep",
        write_sweep(tmp_path, seeds=20).name,
        "--json",
        "--scheduler",
        cluster.address,
        "--out",
        "there",
    ]
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-m", "nestedoco_cli", *command], env=environment) as sweep:
        try:
            wait_for(lambda: list(tmp_path.glob("there/cells/*.npz")) or sweep.poll() is not None)
        finally:
            sweep.kill()
    kept = len(list(tmp_path.glob("there/cells/*.npz")))
    assert 0 < kept < 40
    resumed = nestedoco(*command).json
    assert (resumed["reused"], resumed["computed"]) == (kept, 40 - kept)
    assert nestedoco(*command[:3], "--out", "here").json["computed"] == 40
    assert Path("there/sweep.csv").read_text() == Path("here/sweep.csv").read_text()


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler_is_named(tmp_path, monkeypatch, listening):
    monkeypatch.setattr(executor, "CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listening:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        outcome = nestedoco("sweep", write_sweep(tmp_path, 1), "--scheduler", address, "--out", tmp_path / "out")
    assert f"no Dask scheduler answers at {address}" in outcome.refusal


def test_a_killed_worker_loses_no_cell(cluster, tmp_path):
    marker = tmp_path / "stalled"
    with ThreadPoolExecutor() as pool:
        grid = {"scale": 2, "folder": str(tmp_path)}
        sweep = pool.submit(no.sweep, stalling, grid, seeds=10, scheduler=cluster.address)
        wait_for(lambda: text_of(marker).endswith("\n"))
        cluster.workers[int(text_of(marker))].kill()
    assert sweep.result().status.ok
    np.testing.assert_equal(sweep.result().table["value"], no.sweep(noise, {"scale": 2}, seeds=10).table["value"])


def test_a_lost_scheduler_ends_the_sweep_with_its_finished_cells(cluster, tmp_path):
    marker, store = tmp_path / "stalled", tmp_path / "cells"
    grid = {"scale": 2, "folder": str(tmp_path)}
    with ThreadPoolExecutor() as pool:
        sweep = pool.submit(no.sweep, stalling, grid, seeds=10, store=store, scheduler=cluster.address)
        wait_for(lambda: text_of(marker) and list(store.glob("*.npz")))
        cluster.scheduler.kill()
    assert (sweep.result().status.code, sweep.result().failed) == ("disconnected", 0)
    resumed = no.sweep(stalling, grid, seeds=10, store=store)
    assert (resumed.status.ok, resumed.reused) == (True, sweep.result().computed)
