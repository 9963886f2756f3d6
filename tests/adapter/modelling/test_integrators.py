import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal

import nestedoco as no
import nestedoco_control as nc

X, U, DT = np.array([1.0, -0.5]), np.array([0.7]), 0.2


def driven(x, u, time):
    return jnp.stack([x[1], u[0] * jnp.cos(2 * time) - 3 * jnp.sin(x[0])])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_an_euler_step_starts_at_its_own_time():
    expected = X + DT * np.array([-0.5, 0.7 * np.cos(2 * 3 * DT) - 3 * np.sin(1)])
    np.testing.assert_allclose(nc.euler(driven, DT)(X, U, 3), expected, rtol=1e-14)


@pytest.mark.parametrize(("integrator", "order"), [(nc.euler, 1), (nc.rk4, 4)])
def test_the_error_against_scipy_falls_at_the_methods_order(integrator, order):
    rate = jax.jit(driven)
    exact = scipy.integrate.solve_ivp(lambda s, x: rate(x, U, s), (3 * DT, 4 * DT), X, rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (np.linalg.norm(integrator(driven, DT, substeps=n)(X, U, 3) - exact) for n in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_the_jacobians_are_those_of_a_zero_order_hold():
    A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0.0], [1.0]])
    model = nc.rk4(lambda x, u, time: A @ x + B @ u, DT, substeps=10)
    held = scipy.signal.cont2discrete((A, B, np.eye(2), 0 * B), DT)
    np.testing.assert_allclose(np.hstack(jax.jacfwd(model, (0, 1))(X, U, 0)), np.hstack(held[:2]), atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": lambda x, u: x}, r"g\(x, u, time\)"),
        ({"rate": lambda x, u, time: u}, r"ẋ of shape \(1,\), but the state has shape \(2,\)"),
        ({"rate": lambda x, u, time: np.sin(x)}, "use jax.numpy"),
        ({"dt": 0}, "dt must be above 0"),
        ({"dt": np.nan}, "dt holds NaN"),
        ({"substeps": 0.5}, "substeps must be a whole number"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(no.InputError, match=message):
        nc.Problem(nc.rk4(**{"rate": driven, "dt": DT, **changes}), nc.QuadraticCost(np.eye(2), 1), X, 10)


def servo(x, u, time):
    return np.array([[0, 1, 0], [0, -0.1, 1], [0, -50, -500]]) @ x + np.array([0, 0, 500]) * u


@pytest.mark.parametrize("integrator", [nc.euler, nc.rk4])
def test_an_unstable_step_on_stiff_dynamics_is_refused(integrator):
    def problem(substeps):
        return nc.Problem(integrator(servo, 0.02, substeps=substeps), nc.QuadraticCost(np.eye(3), 1), [1, 0, 0], 50)

    with pytest.raises(no.InputError, match=r"the model is unstable: .* stiff, .* substeps=10 or more"):
        problem(3)
    with pytest.raises(no.InputError, match="the plant is unstable"):
        nc.learn(problem(10), nc.Simulator(integrator(servo, 0.02)))


def test_growth_that_is_slow_or_the_dynamics_own_is_no_stiffness():
    nc.Problem(nc.euler(driven, DT), nc.QuadraticCost(np.eye(2), 1), [0, 0], 10)
    nc.Problem(nc.rk4(lambda x, u, time: 20 * x + u, DT), nc.QuadraticCost(1, 1), 1, 10)
