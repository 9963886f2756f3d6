import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.support import archive
from support.tasks import regression_tasks


def distance(parameters, target):
    return jnp.sqrt(0.01 + jnp.sum((parameters - target) ** 2))


def located_tasks(seed, spread, lengths):
    """Each task repeats one point, at the given distance from a shared center."""
    offsets = np.random.default_rng(seed).normal(size=(len(lengths), 3))
    points = np.array([1.0, -0.5, 0.3]) + spread * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return [np.tile(point, (length, 1)) for point, length in zip(points, lengths, strict=True)]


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
    pooled = min(np.mean(online_ridge(*everything, penalty)[2:]) for penalty in penalties)
    assert no.meta_ridge(tasks, method="independent").mean_loss < 1.05 * alone
    # The reference is told that the targets are centered, which ours takes two rows to find.
    assert np.concatenate(no.meta_ridge(tasks, method="pooled").losses)[2:].mean() < 1.1 * pooled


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
        patch.setitem(archive._LATER_FORMATS, "meta-learned model", 3)
        model.save(path)
    with pytest.raises(no.InputError, match="format 3, newer"):
        no.MetaModel.load(path)


@pytest.mark.parametrize(
    ("name", "examples", "expected"),
    [
        ("model-format-1", ([[0, 1, 0]], [2.0]), 3.92823159),
        ("descent-format-1", ([[0, 1, 0], [1, 1, 0]], [2.0, 1.0]), 1.05299835),
    ],
)
def test_a_saved_model_predicts_as_it_did_and_saves_again(name, examples, expected, request, tmp_path):
    no.MetaModel.load(request.config.rootpath / f"tests/fixtures/meta-{name}.npz").save(tmp_path / "again")
    assert no.MetaModel.load(tmp_path / "again").predict([[1, 0, 0]], examples) == pytest.approx([expected])


BOTH = pytest.mark.parametrize(
    "learn", [no.meta_ridge, lambda tasks: no.meta_learn(no.SquaredLoss(), tasks)], ids=["ridge", "descent"]
)


@BOTH
def test_units_do_not_matter(learn):
    tasks, scales, offsets = regression_tasks(4, [12] * 20), np.array([1e6, 1e-7, -3]), np.array([0, 1e-3, 2e3])
    tasks[0][0][:, 1] = 0.5  # a feature that starts to vary late
    tasks[0][1][:3] = 1.0  # and so does the target
    plain, raw = learn(tasks), learn([(scales * features + offsets, 1e-5 * y + 7) for features, y in tasks])
    expected, found = (np.concatenate(result.predictions)[1:] for result in (plain, raw))
    np.testing.assert_allclose((found - 7) / 1e-5, expected, atol=1e-5)
    features, y = tasks[-1]
    found = raw.model.predict(scales * features + offsets, (scales * features[:3] + offsets, 1e-5 * y[:3] + 7))
    np.testing.assert_allclose((found - 7) / 1e-5, plain.model.predict(features, (features[:3], y[:3])), atol=1e-5)


@BOTH
@pytest.mark.parametrize("row", [0, 1, 2, 5, 12, 30])
def test_nothing_looks_ahead(learn, row):
    features, targets = map(np.concatenate, zip(*regression_tasks(5, [12] * 4), strict=True))

    def said():
        result = learn(list(zip(np.split(features, 4), np.split(targets, 4), strict=True)))
        return np.column_stack([np.concatenate(part) for part in (result.predictions, result.intervals) if part])

    before = said()
    targets[row:], features[row + 1 :] = 1e4 - 50 * targets[row:], 300 * features[row + 1 :]
    after = said()
    np.testing.assert_array_equal(after[: row + 1], before[: row + 1])
    assert after[row + 1, 0] != before[row + 1, 0]


@pytest.mark.parametrize("options", [{}, {"inner": no.GradientDescent(0.5)}])
def test_adapting_takes_the_steps_of_training_however_few_the_examples(options):
    tasks = regression_tasks(6, [40] * 4)
    expected = no.meta_learn(no.SquaredLoss(), tasks, scale=1, **options).predictions[-1]
    model, (features, targets) = no.meta_learn(no.SquaredLoss(), tasks[:-1], scale=1, **options).model, tasks[-1]
    for shots in 1, 2, 30:
        assert model.predict(features[shots], (features[:shots], targets[:shots])) == pytest.approx(expected[shots])


def test_the_metric_opens_only_where_tasks_differ():
    tasks = regression_tasks(7, [12] * 200, spread=np.array([1.0, 0, 0]), bias_spread=0)
    model = no.meta_learn(no.SquaredLoss(), tasks).model
    moves = np.mean([np.abs(model.adapt(task)["weights"] - model.initial["weights"]) for task in tasks[:10]], axis=0)
    assert moves[0] > 5 * moves[1:].max()


def test_the_bound_holds_in_raw_units():
    tasks = [(1e3 * features + 5, 40 * y + 300) for features, y in regression_tasks(0, [8, 20, 40])]
    regret = no.task_regret(no.meta_learn(no.SquaredLoss(), tasks))
    assert 0 < regret.average < regret.bound < np.inf


def test_reptile_keeps_moving_towards_the_tasks():
    far = [task + 20 for task in located_tasks(0, 0.1, [16] * 150)]
    model = no.meta_learn(distance, far, np.zeros(3), method="reptile", scale=10).model
    assert np.linalg.norm(model.initial - [21, 19.5, 20.3]) < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: no.meta_ridge([]), "no tasks"),
        (lambda: no.meta_ridge([(np.ones((3, 2)), np.ones(4))]), "task 0.*shapes"),
        (lambda: no.meta_ridge([(np.ones((3, 2)), np.ones(3)), (np.ones((3, 1)), np.ones(3))]), "task 1 has examples"),
        (lambda: no.meta_ridge([([[np.nan]], [1])]), "task 0: the features holds NaN"),
        (lambda: no.meta_learn(no.LogisticLoss(), [([[1]], [-1])]), "needs 0 or 1"),
        (lambda: no.meta_ridge([([[1]], [3])], loss=no.SoftmaxLoss(3)), "classes are 0 to 2"),
        (lambda: no.meta_ridge([([[1]], [3])], loss=distance), "needs a built-in loss"),
        (lambda: no.meta_ridge([([[1e200]], [3])]), "too large"),
        (lambda: no.meta_ridge([([[1]], np.ma.masked_all(1))]), "every target is masked"),
        (lambda: no.meta_ridge(regression_tasks(0, [3])).model.interval([[0, 0, 0]], level=90), "below 1"),
        (lambda: no.meta_learn(no.SquaredLoss(), regression_tasks(0, [3])).model.interval([0, 0, 0]), "meta_ridge"),
        (lambda: no.meta_learn(distance, [np.ones((2, 3))]), "give initial"),
        (lambda: no.meta_learn(no.SquaredLoss(), [([[1]], [1])], method="maml"), "method must be one of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(no.InputError, match=message):
        call()
