import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no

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


def test_games_with_other_sets_are_refused():
    other = no.LossGame(GAME.loss, GAME.outer_set, no.Ball([0, 0], 2))
    with pytest.raises(no.InputError, match="same sets"):
        no.run_seeds([GAME, GAME, other], DATA)
