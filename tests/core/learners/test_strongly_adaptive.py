import attrs
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.learners.ensembles.strongly_adaptive import potential, weight

T, SEGMENT = 2**14, no.Box(-1, 1)


@attrs.frozen(eq=False)
class Wired(no.StronglyAdaptive):
    """With `halt`, it stops learning after that many rounds."""

    halt: int = attrs.field(default=T, converter=np.int64)

    def update(self, state, feedback, setting):
        return super().update(state, no.Feedback(feedback.gradient * (state.memory.rounds < self.halt)), setting)


def regrets(learner, slopes, length):
    """On every interval of this length, in closed form."""
    losses = no.online(jnp.multiply, SEGMENT, slopes, learner).losses
    suffered, summed = (np.append(0, np.cumsum(values)) for values in (losses, slopes))
    return suffered[length:] - suffered[:-length] + np.abs(summed[length:] - summed[:-length])


def bound(length, G=1.0):
    return no.StronglyAdaptive().regret_bound(no.Setting(SEGMENT, rounds=T), G, length=length)


@settings(max_examples=8)
@given(seed=st.integers(0, 2**31), length=st.integers(2000, T), power=st.integers(-6, 6))
def test_the_bound_holds_on_every_interval(seed, length, power):
    rng, G = np.random.default_rng(seed), 10.0**power
    slopes = G * np.cumprod(np.where(rng.random(T) < 1 / length, -1, 1)) * rng.uniform(0.5, 1, T)
    assert regrets(Wired(), slopes, length).max() <= bound(length, G) < 0.9 * G * length


def test_a_learner_that_stops_adapting_breaks_it_though_its_total_regret_is_nil():
    slopes, stopped = np.repeat([1.0, -1.0], [T - 2000, 2000]), Wired(halt=T // 2)
    assert regrets(stopped, slopes, T).item() < 10
    assert regrets(stopped, slopes, 2000).max() > bound(2000)


def test_it_recovers_from_a_late_switch_far_sooner_than_gradient_descent():
    slopes = np.repeat([1.0, -1.0], [T - 1001, 1001])
    assert regrets(Wired(), slopes, 1001)[-1] < regrets(no.GradientDescent(), slopes, 1001)[-1] / 4


def test_it_keeps_a_logarithmic_number_of_experts():
    with jax.enable_x64(True):
        assert len(no.StronglyAdaptive().init(no.Setting(SEGMENT, rounds=T)).memory.experts) == 15


def test_the_potential_grows_as_the_proof_assumes():
    C, share, r = np.meshgrid(np.append(0, np.geomspace(1e-3, 30, 40)), *[np.linspace(-1, 1, 41)] * 2)
    with jax.enable_x64(True):
        growth = jax.jit(lambda R, C, r: potential(R + r, C + abs(r)) - potential(R, C) - weight(R, C) * r)
        assert np.max(growth(share * C, C, r)) <= 1.5
