import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
from nestedoco.game import borrowing, seeds

GAME = no.LossGame(lambda x, y, z: jnp.sum((x + y - z) ** 2), no.Box([-1, -1], 1), no.Ball([0, 0], 0.5))
DATA = np.random.default_rng(0).normal(0.5, size=(3, 4, 6, 2))


def test_each_seed_matches_its_own_run():
    for data, run in zip(DATA, no.run_seeds(GAME, DATA), strict=True):
        alone = no.run(GAME, data)
        for name in "losses", "outer_plays", "inner_plays", "next_outer_play":
            np.testing.assert_allclose(getattr(run, name), getattr(alone, name), atol=1e-12)
    assert no.planning_regret(run).average == pytest.approx(no.planning_regret(alone).average)


def test_one_seed_diverges_alone():
    data = DATA.copy()
    data[1, 2, 0] = 1e200
    runs = no.run_seeds(GAME, data)
    assert [(run.status.code, len(run.losses)) for run in runs] == [("finished", 4), ("diverged", 2), ("finished", 4)]


def test_blocks_of_seeds_and_episodes_need_not_divide_them(monkeypatch):
    data = np.random.default_rng(1).normal(0.5, size=(5, 7, 6, 2))
    whole = no.run_seeds(GAME, data[2:, :4])
    monkeypatch.setattr(seeds, "split", lambda count, _, split=seeds.split: split(count, 3 if count == 5 else 4))
    runs = no.run_seeds(GAME, data)  # in blocks of DATA's shape, which share its compilation
    assert [len(run.losses) for run in runs] == [7] * 5
    np.testing.assert_allclose([run.losses[:4] for run in runs[2:]], [run.losses for run in whole], atol=1e-12)
    np.testing.assert_allclose(runs[4].losses, no.run(GAME, data[4]).losses, atol=1e-12)


def test_small_data_is_copied_and_large_data_is_watched(monkeypatch):
    data = DATA.copy()
    copied = no.run_seeds(GAME, data)
    monkeypatch.setattr(borrowing, "_COPIED_BYTES", 0)
    borrowed = no.run_seeds(GAME, data)
    regret = no.planning_regret(borrowed[1]).average
    data[1, 2] = data[1, 2, ::-1]
    assert no.planning_regret(copied[1]).average == regret
    with pytest.raises(no.InputError, match="has changed since"):
        no.planning_regret(borrowed[1])
    data[2, 3, 4, 1] = np.nan
    with pytest.raises(no.InputError, match=r"seed 2 holds NaN at index \[3, 4, 1\]"):
        no.run_seeds(GAME, data)


def test_games_with_other_sets_are_refused():
    other = no.LossGame(GAME.loss, GAME.outer_set, no.Ball([0, 0], 2))
    with pytest.raises(no.InputError, match="same sets"):
        no.run_seeds([GAME, GAME, other], DATA)
