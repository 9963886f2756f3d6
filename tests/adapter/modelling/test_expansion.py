import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nestedoco_control.modelling.expansion import jacobian


@pytest.mark.parametrize("precise", [True, False])
def test_a_jacobian_that_the_chain_rule_leaves_undefined_is_its_limit(precise):
    def function(p):
        v, kink, level, gap = p[:2], jnp.linalg.norm(p[2:4] - 1), p[4], p[5]
        drag = v - jnp.linalg.norm(v) * v
        return jnp.stack([*drag, kink + 2 * gap, 3 * gap - jnp.sqrt(level), jnp.sqrt(gap - 9)])

    with jax.enable_x64(precise):
        found = jax.jit(lambda p: jacobian(function, p))(np.array([0.0, 0, 1, 1, 0, 4]))
    np.testing.assert_allclose(found[:4], [*np.eye(2, 6), 2 * np.eye(6)[5], 3 * np.eye(6)[5]], atol=1e-2)
    assert np.isnan(found[4, 5])
