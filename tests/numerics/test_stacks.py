import numpy as np
import pytest

from optdesign.numerics import stacks


@pytest.mark.parametrize("count", [1, 500])
@pytest.mark.parametrize("k", [1, 3, 7, 40])
def test_against_lapack(count, k):
    rng = np.random.default_rng(0)
    factors, b = rng.standard_normal((count, k, k + 2)), rng.standard_normal((count, k))
    M = factors @ factors.swapaxes(1, 2)
    wanted = np.linalg.solve(M, b[..., None])[..., 0]
    np.testing.assert_allclose(stacks.solver(M)(b), wanted, rtol=1e-6)
    wanted = np.linalg.inv(np.linalg.cholesky(M))
    np.testing.assert_allclose(stacks.inverse_cholesky(M), wanted, atol=1e-9)
