"""The general sweep: grids, the store, failures and interruptions."""

import functools
import io
import signal
import threading

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
from nestedoco.support.archive import load_archive


def walk(seed, scale=1.0, steps=3):
    path = scale * np.random.default_rng(seed).normal(size=steps).cumsum()
    return {"position": path, "farthest": np.abs(path).max()}


def counts(result):
    return result.computed, result.reused, result.failed, result.missing


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_the_table_is_tidy():
    table = no.sweep(walk, [{"scale": [1, 2], "steps": 2}, {"steps": {"long": 3}}], seeds=[7, 4], index="t").table
    assert list(table)[:8] == ["scale", "steps", "seed", "t", "position", "farthest", "status", "error"]
    assert list(table["scale"]) == [1] * 4 + [2] * 4 + [None] * 6
    assert list(table["steps"]) == [2] * 8 + ["long"] * 6
    assert list(table["seed"]) == [7, 7, 4, 4] * 2 + [7, 7, 7, 4, 4, 4]
    assert list(table["t"][-4:]) == [3, 1, 2, 3]
    assert list(table["position"][4:6]) == list(walk(7, 2, 2)["position"])
    assert list(table["farthest"][-3:]) == [walk(4)["farthest"]] * 3
    assert (set(table["jax_version"]), set(table["numpy_version"])) == ({jax.__version__}, {np.__version__})


def test_learners_are_labelled_and_no_column_is_lost():
    learners = [no.GradientDescent(), no.GradientDescent(0.5)]
    table = no.sweep(lambda seed, outer: {"outer": 1, "status": 2}, {"outer": learners}).table
    assert list(table["outer"]) == ["GradientDescent()", "GradientDescent(step=0.5)"]
    assert (table["outer_"][0], table["status_"][0], table["status"][0]) == (1, 2, "finished")


def test_a_rerun_does_only_what_is_missing_and_destroys_nothing(tmp_path):
    first = no.sweep(walk, {"scale": [1, 2]}, seeds=2, store=tmp_path)
    before = contents(tmp_path)
    assert counts(no.sweep(walk, {"scale": [3, 2]}, seeds=3, store=tmp_path)) == (4, 2, 0, 0)
    again = no.sweep(walk, {"scale": [1, 2]}, seeds=2, store=tmp_path)
    assert counts(again) == (0, 4, 0, 0)
    np.testing.assert_equal(again.table, first.table)
    assert before.items() <= contents(tmp_path).items()


SOURCE = """
import dataclasses, functools, jax, numpy as np, nestedoco as no
OFFSET, WEIGHTS, UNUSED = 1, np.array([1.0, 2.0]), 0
LEARNER = no.GradientDescent(0.25)
@dataclasses.dataclass
class Model:
    size: int = 3
    def grow(self): return self.size * 4
@jax.jit
def helper(x): return x + 5
def make(gain): return lambda x: gain * x
scaled, model = make(6), Model()
def function(seed, extra=7):
    return sum(w + OFFSET for w in WEIGHTS) + model.grow() + scaled(extra) + LEARNER.step + helper.__wrapped__(8)
"""


def defined(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names["function"]


@pytest.mark.parametrize(
    "edit",
    [
        ("= 1,", "= 9,"),
        ("2.0", "9.0"),
        ("0.25", "9"),
        *((str(digit), "9") for digit in (3, 4, 6, 7, 8)),
        ("+ 5", "- 5"),
    ],
)
def test_a_change_in_anything_that_the_function_uses_is_noticed(tmp_path, edit):
    first = no.sweep(defined(SOURCE), {}, store=tmp_path)
    changed = no.sweep(defined(SOURCE.replace(*edit)), {}, store=tmp_path)
    assert changed.computed == 1
    assert changed.table["value"] != first.table["value"]
    assert no.sweep(defined("# a comment\n" + SOURCE.replace("]), 0", "]), 9")), {}, store=tmp_path).reused == 1


def test_a_change_in_a_file_is_noticed(tmp_path):
    def run(text):
        (data := tmp_path / "data.txt").write_text(text)
        result = no.sweep(lambda seed, path: float(path.read_text()), {"path": data}, store=tmp_path / "cells")
        return result.computed, result.table["value"][0]

    assert [run("1"), run("2"), run("1")] == [(1, 1), (1, 2), (0, 1)]


def test_a_cvxpy_set_is_known_by_its_constraints(tmp_path):
    import cvxpy as cp

    def run(radius):
        ball = no.CvxpySet(2, lambda v: [cp.norm1(v) <= radius])
        return [no.sweep(lambda seed, K: K.project([3, 0])[0] + K.diameter, {"K": ball}, store=tmp_path) for _ in "12"]

    assert [result.computed for radius in (1, 2, 1) for result in run(radius)] == [1, 0, 1, 0, 0, 0]


def test_a_damaged_cell_is_set_aside_and_run_again(tmp_path, caplog):
    first = no.sweep(walk, {}, seeds=3, store=tmp_path)
    zero, one, two = sorted(tmp_path.iterdir())
    zero.write_bytes(zero.read_bytes()[:100])
    one.write_bytes(two.read_bytes())
    again = no.sweep(walk, {}, seeds=3, store=tmp_path)
    assert counts(again) == (2, 1, 0, 0)
    np.testing.assert_equal(again.table, first.table)
    assert len(list(tmp_path.glob("*.damaged"))) == caplog.text.count("is damaged") == 2


def test_a_failed_cell_is_recorded_and_retried(tmp_path, monkeypatch):
    def fragile(seed):
        import os

        return 1 / (seed - int(os.environ["BAD_SEED"]))

    monkeypatch.setenv("BAD_SEED", "1")
    result = no.sweep(fragile, {}, seeds=3, store=tmp_path)
    assert (counts(result), result.status.code) == ((2, 0, 1, 0), "failed")
    assert "(seed=1): ZeroDivisionError" in result.status.message
    assert list(result.table["status"]) == ["finished", "failed", "finished"]
    header, _ = load_archive(next(tmp_path.glob("*.failed.npz")), "sweep cell")
    assert (header["format"], "in fragile" in header["traceback"]) == (1, True)
    monkeypatch.setenv("BAD_SEED", "5")
    assert counts(no.sweep(fragile, {}, seeds=3, store=tmp_path)) == (1, 2, 0, 0)
    assert not list(tmp_path.glob("*.failed.npz"))


@pytest.mark.parametrize(
    ("returned", "cause"),
    [({"loss": [1, np.nan]}, "loss holds NaN"), (None, "named number"), (np.eye(2), "curve"), ({"a": "1"}, "number")],
)
def test_a_result_that_is_no_measure_fails_its_cell(returned, cause):
    result = no.sweep(lambda seed: returned, {})
    assert cause in result.table["error"][0]
    with pytest.raises(no.InputError, match="nothing to draw"):
        no.plot_sweep(result)


def test_vectorised_seeds_come_in_batches_and_fail_alone():
    def roots(seeds):
        return jax.vmap(lambda seed: {"root": jnp.sqrt(seed - 1.0), "batch": len(seeds)})(jnp.array(seeds))

    table = no.sweep(roots, {}, seeds=[*range(1, 33), 0, 40], vectorised=True).table
    np.testing.assert_equal(table["root"], np.sqrt([*range(32), np.nan, 39]))  # so in float64
    np.testing.assert_equal(table["batch"], [32] * 32 + [np.nan, 1])


def test_ctrl_c_keeps_finished_cells_but_not_one_that_it_cut_short(tmp_path, monkeypatch):
    def patient(seed):
        import os

        try:
            if seed == 2 and os.environ["PRESS"]:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:  # as `run` does
            return [0.0]
        return [seed, seed]

    monkeypatch.setenv("PRESS", "yes")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    result = no.sweep(patient, {}, seeds=4, store=tmp_path)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (counts(result), result.status.code) == ((2, 0, 0, 2), "interrupted")
    assert list(result.table["status"]) == ["finished"] * 4 + ["missing"] * 2
    monkeypatch.setenv("PRESS", "")
    assert counts(no.sweep(patient, {}, seeds=4, store=tmp_path)) == (2, 2, 0, 0)


@pytest.mark.parametrize(
    ("grid", "options", "cause"),
    [
        ({"scale": range(10**30), "steps": range(10**6)}, {}, "limit is 100,000"),
        ({}, {"seeds": 10**20}, "limit is 100,000"),
        ({}, {"seeds": [1, 1]}, "twice"),
        ({}, {"seeds": [-1]}, "at least 0"),
        ({}, {"seeds": []}, "no values"),
        ({"scale": [1, 1.0]}, {}, "scale=1 2 times"),
        ({"scale": iter([1])}, {}, "in a list"),
        ({"scael": [1]}, {}, "scael"),
        ({"seed": [1]}, {}, "seeds="),
        ({"scale": threading.Lock()}, {}, "inside the function"),
        ("scale", {}, "must map"),
        ({}, {"scheduler": ""}, "tcp://HOST:PORT"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, grid, options, cause):
    with pytest.raises(no.InputError, match=cause):
        no.sweep(walk, grid, store=tmp_path / "cells", **options)
    assert not list(tmp_path.iterdir())


def band(axes):
    vertices = axes.collections[0].get_paths()[0].vertices
    return np.array([np.ptp(vertices[vertices[:, 0] == x, 1]) for x in np.unique(vertices[:, 0])])


def test_the_figure_shows_means_within_two_standard_errors():
    def sem(samples):
        return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))

    result = no.sweep(functools.partial(walk, steps=4), {"scale": [2, 1]}, seeds=5)
    paths = np.array([walk(seed, 2, 4)["position"] for seed in range(5)])
    axes = no.plot_sweep(result, by="scale").axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), paths.mean(axis=0))
    np.testing.assert_allclose(band(axes), 4 * sem(paths))
    axes, farthest = no.plot_sweep(result, "farthest").axes[0], np.abs(paths).max(axis=1)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, farthest.mean() / 2], [2, farthest.mean()]])
    np.testing.assert_allclose(band(axes), [2 * sem(farthest), 4 * sem(farthest)])
    with pytest.raises(no.InputError, match="choose from position, farthest"):
        no.plot_sweep(result, "loss")


def test_the_figure_takes_any_text_and_marks_infinite_means():
    result = no.sweep(lambda seed, name: [1, np.inf], {"name": ["$x_$", "_y"]}, seeds=2)
    figure = no.plot_sweep(attrs.evolve(result, index="$_$"))
    figure.savefig(io.BytesIO())
    assert len(figure.legends[0].get_texts()) == 2
    assert "× is infinite" in figure.get_supxlabel()
