"""Learn to reach on MuJoCo's Reacher-v5, from a rough model. It needs `pip install '.[gymnasium]'`."""

import gymnasium
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import nestedoco_control as nc

STEPS, DT = 50, 0.02
LINKS = np.array([0.1, 0.11])
EFFORT = 30.0  # high enough that feedback alone cannot hide the model's faults
GAIN = 200.0  # the real motors' acceleration for an action of 1


def state_of(observation):
    """The two joint angles, and their speeds."""
    return np.concatenate([np.arctan2(observation[2:4], observation[0:2]), observation[6:8]])


def rough_problem(env, plant, gain, seed):
    """Two independent joints with the wrong motor gain, and neither damping nor the arm's own inertia."""
    observation, _ = env.reset(seed=seed)

    def cost(x, u, t):
        headings = jnp.cumsum(x[:2])
        tip = jnp.stack([LINKS @ jnp.cos(headings), LINKS @ jnp.sin(headings)])
        return jnp.sum((tip - observation[4:6]) ** 2) + EFFORT * jnp.sum(u**2)

    model = nc.rk4(lambda x, u, time: jnp.concatenate([x[2:], gain * u]), DT)
    return nc.Problem(model, cost, state_of(observation), STEPS, limits=plant.limits)


def oracle_cost(env, first_actions, seed):
    """A yardstick: Gauss-Newton on MuJoCo itself, by finite differences. It takes hundreds of rollouts."""
    mujoco = env.unwrapped

    def residuals(actions):
        misses = [mujoco.reset(seed=seed)[0][8:]]
        misses += [mujoco.step(action)[0][8:] for action in actions.reshape(STEPS, 2)[:-1]]
        return np.concatenate([*misses, np.sqrt(EFFORT) * actions])

    best = scipy.optimize.least_squares(residuals, first_actions.ravel(), method="lm", ftol=1e-4)
    return 2 * best.cost / STEPS


def main(gain=1.4 * GAIN, seed=0):
    env = gymnasium.make("Reacher-v5")
    plant = nc.Environment(env, state_of, seed=seed)
    result = nc.learn(rough_problem(env, plant, gain, seed), plant, trials=5)
    oracle = oracle_cost(env, result.actions[0], seed)
    env.close()
    print(f"oracle J = {oracle:.6f}")
    for trial, cost in enumerate(result.costs, 1):
        print(f"trial {trial:2}: J = {cost:.6f}, {cost / oracle - 1:+.1%}")
    return result.costs, oracle


if __name__ == "__main__":
    main()
