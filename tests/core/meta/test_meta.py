import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.support import archive


def distance(parameters, target):
    return jnp.sqrt(0.01 + jnp.sum((parameters - target) ** 2))


def located_tasks(seed, spread, lengths):
    """Each task repeats one point, at the given distance from a shared center."""
    offsets = np.random.default_rng(seed).normal(size=(len(lengths), 3))
    points = np.array([1.0, -0.5, 0.3]) + spread * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return [np.tile(point, (length, 1)) for point, length in zip(points, lengths, strict=True)]


def regression_tasks(seed, lengths, spread=0.3):
    rng, tasks = np.random.default_rng(seed), []
    for length in lengths:
        features = rng.normal(size=(length, 3))
        weights = np.array([1, -1, 0.5]) + spread * rng.normal(size=3)
        tasks.append((features, features @ weights + 3 * spread * rng.normal() + 0.2 * rng.normal(size=length)))
    return tasks


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6), spread=st.floats(0, 5), lengths=st.lists(st.integers(1, 32), min_size=30, max_size=30)
)
def test_regret_stays_under_the_bound(seed, spread, lengths):
    regret = no.task_regret(no.meta_learn(distance, located_tasks(seed, spread, lengths), np.zeros(3)))
    assert 0 <= regret.average <= regret.bound < np.inf


def test_regret_shrinks_with_the_spread_that_nobody_told_it():
    spreads = np.array([0.25, 1, 4])
    results = [no.meta_learn(distance, located_tasks(0, spread, [32] * 400), np.zeros(3)) for spread in spreads]
    regrets = [no.task_regret(result) for result in results]
    np.testing.assert_allclose([regret.spread for regret in regrets], spreads, rtol=0.15)
    late = np.array([regret.by_task[200:].mean() for regret in regrets])
    assert np.all(late <= spreads * np.sqrt(8 / 32))  # the bound's leading term alone, with G = 1
    assert np.all(late[1:] > 3 * late[:-1])


def test_each_tasks_best_parameters_are_its_least_squares_fit():
    tasks = regression_tasks(0, [8, 20, 40])
    regret = no.task_regret(no.meta_learn(no.SquaredLoss(), tasks))
    for k, (features, targets) in enumerate(tasks):
        fit = np.linalg.lstsq(np.c_[np.ones(len(targets)), features], targets)[0]
        np.testing.assert_allclose(np.r_[regret.best["bias"][k], regret.best["weights"][k]], fit, atol=1e-5)


@pytest.mark.parametrize("learn", [no.meta_ridge, lambda tasks, **o: no.meta_learn(no.SquaredLoss(), tasks, **o)])
def test_nested_beats_learning_alone_and_pooling(learn):
    tasks = regression_tasks(1, [12] * 150)
    loss = {method: learn(tasks, method=method).mean_loss for method in ("nested", "independent", "pooled", "reptile")}
    assert loss["nested"] < 0.9 * min(loss["independent"], loss["pooled"]) and loss["reptile"] < loss["independent"]


def test_the_baselines_match_ridge_regression_tuned_in_hindsight():
    tasks = regression_tasks(2, [12] * 40, spread=0.05)

    def online_ridge(features, targets, penalty):
        rows = np.c_[np.ones(len(targets)), features]
        fits = (
            np.linalg.solve(rows[:t].T @ rows[:t] + penalty * np.eye(4), rows[:t].T @ targets[:t])
            for t in range(len(rows))
        )
        return [(row @ fit - target) ** 2 for row, fit, target in zip(rows, fits, targets, strict=True)]

    penalties, everything = np.logspace(-3, 2, 11), [np.concatenate(part) for part in zip(*tasks, strict=True)]
    alone = min(np.mean([online_ridge(*task, penalty) for task in tasks]) for penalty in penalties)
    pooled = min(np.mean(online_ridge(*everything, penalty)) for penalty in penalties)
    assert no.meta_ridge(tasks, method="independent").mean_loss < 1.05 * alone
    assert no.meta_ridge(tasks, method="pooled").mean_loss < 1.1 * pooled


def test_new_lengths_need_no_new_trace():
    traces = []

    def counted(parameters, target):
        traces.append(1)
        return distance(parameters["a"], target) + parameters["b"][0] ** 2

    initial = {"a": np.zeros(3), "b": (1.0, np.ones(2))}
    no.meta_learn(counted, located_tasks(0, 1, [5, 5]), initial)
    before = len(traces)
    result = no.meta_learn(counted, located_tasks(0, 1, [1, 33, 700]), initial)
    assert len(traces) == before and list(map(len, result.losses)) == [1, 33, 700]


@pytest.mark.parametrize("learn", [no.meta_ridge, lambda tasks: no.meta_learn(no.SquaredLoss(), tasks)])
def test_a_model_adapts_and_survives_a_file(learn, tmp_path):
    tasks = regression_tasks(3, [12] * 100 + [200] * 5, spread=0.6)
    model, errors = learn(tasks[:100]).model, []
    for features, targets in tasks[100:]:
        shots = features[:10], targets[:10]
        errors.append([np.mean((model.predict(features, given) - targets)[10:] ** 2) for given in (None, shots)])
    before, after = np.mean(errors, axis=0)
    assert after < before / 2
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(
        no.MetaModel.load(tmp_path / "model").predict(features, shots), model.predict(features, shots)
    )


def test_your_own_loss_and_learner_are_given_again_on_loading(tmp_path):
    tasks, inner, path = located_tasks(0, 1, [4, 4]), no.GradientDescent(0.5), tmp_path / "model"
    model = no.meta_learn(distance, tasks, np.zeros(3), inner=inner).model
    model.save(path)
    with pytest.raises(no.InputError, match="loss="):
        no.MetaModel.load(path)
    with pytest.raises(no.InputError, match="inner="):
        no.MetaModel.load(path, loss=distance)
    np.testing.assert_array_equal(
        no.MetaModel.load(path, loss=distance, inner=inner).adapt(tasks[0]), model.adapt(tasks[0])
    )


def test_damaged_and_foreign_files_are_refused(tmp_path, monkeypatch):
    path, model = tmp_path / "model", no.meta_ridge(regression_tasks(0, [3])).model
    model.save(path)
    for contents, message in (path.read_bytes()[:-40], "truncated"), (b"a,b\n", "not a saved"):
        path.write_bytes(contents)
        with pytest.raises(no.InputError, match=message):
            no.MetaModel.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT", 2)
        model.save(path)
    with pytest.raises(no.InputError, match="format 2, newer"):
        no.MetaModel.load(path)


def test_a_model_of_format_1_still_opens(request):
    model = no.MetaModel.load(request.config.rootpath / "tests/fixtures/meta-model-format-1.npz")
    assert model.predict([[1, 0, 0]], ([[0, 1, 0]], [2.0])) == pytest.approx([3.92823159])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: no.meta_ridge([]), "no tasks"),
        (lambda: no.meta_ridge([(np.ones((3, 2)), np.ones(4))]), "task 0.*shapes"),
        (lambda: no.meta_ridge([(np.ones((3, 2)), np.ones(3)), (np.ones((3, 1)), np.ones(3))]), "task 1 has examples"),
        (lambda: no.meta_ridge([([[np.nan]], [1])]), "task 0: the features holds NaN"),
        (lambda: no.meta_learn(no.LogisticLoss(), [([[1]], [-1])]), "needs 0 or 1"),
        (lambda: no.meta_learn(distance, [np.ones((2, 3))]), "give initial"),
        (lambda: no.meta_learn(no.SquaredLoss(), [([[1]], [1])], method="maml"), "method must be one of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(no.InputError, match=message):
        call()
