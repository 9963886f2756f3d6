"""Plays and gradients that would make a run's figures meaningless."""

import attrs
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no

GAME = no.LossGame(lambda x, y, d: d * (x + y), no.Box(-1, 1), no.Box(-1, 1))
DATA = np.ones((4, 5))


@attrs.frozen
class Unprojected(no.Learner):
    step: np.ndarray = attrs.field(converter=np.float64)

    def update(self, state, feedback, setting):
        return no.State(state.point - self.step * feedback.gradient)


class OnHost(Unprojected):
    def update(self, state, feedback, setting):
        return no.State(np.asarray(state.point) - self.step * np.asarray(feedback.gradient))


class StartsOutside(no.GradientDescent):
    def init(self, setting):
        return super().init(setting)._replace(point=setting.start + 2)


def by_hand(game, data, **learners):
    loop = no.NestedLoop(game, **learners)
    for episode in data:
        for value in episode:
            loop.step(value)
        loop.end_episode()


DRIVERS = {
    "run": lambda game, data, **learners: no.run(game, data, keep_rounds=False, **learners),
    "seeds": lambda game, data, **learners: no.run_seeds(game, data[None], **learners),
    "by hand": by_hand,
}


@pytest.mark.parametrize("level", ["outer", "inner"])
@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_a_learner_outside_its_set_is_refused(driver, level):
    driver(GAME, DATA, **{level: Unprojected(0.2)})  # the inner one just reaches the edge
    with pytest.raises(no.InputError, match=f"the {level} learner played outside its set"):
        driver(GAME, DATA, **{level: Unprojected(0.4)})


@pytest.mark.parametrize("learner", [OnHost(0.4), StartsOutside()])
def test_so_is_one_on_the_host_or_at_its_first_play(learner):
    with pytest.raises(no.InputError, match="outside its set"):
        no.run(GAME, DATA, inner=learner)


@pytest.mark.parametrize("driver", [no.run, by_hand])
def test_an_undefined_gradient_does_not_freeze_a_learner(driver):
    game = no.LossGame(lambda x, y, d: jnp.where(y > 0, jnp.sqrt(y - 1), d * y), no.Box(0, 0), no.Ball(0, 1))
    with pytest.raises(no.DivergedError, match="gradient"):
        driver(game, DATA)
