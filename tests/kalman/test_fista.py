import numpy as np
from scipy.optimize import minimize

from pipeline.kalman.fista import nonnegative_lasso


def test_reaches_the_optimum_that_a_general_solver_finds():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(20, 6, 8)) * rng.uniform(0.3, 5, (20, 6, 1))
    curvature, linear, penalty = root @ root.transpose(0, 2, 1), rng.normal(0, 5, (20, 6)), rng.uniform(0, 2, 20)

    solutions = nonnegative_lasso(curvature, linear, penalty, np.zeros((20, 6)))

    for H, b, solution in zip(curvature, linear - np.outer(penalty, [1] * 5 + [0]), solutions, strict=True):
        best = minimize(
            lambda x, H=H, b=b: (x @ H @ x / 2 - b @ x, H @ x - b),
            np.zeros(6),
            jac=True,
            bounds=[(0, None)] * 5 + [(None, None)],
            options={"ftol": 0, "gtol": 1e-10},
        )
        np.testing.assert_allclose(solution, best.x, atol=1e-5)
    assert (solutions[:, :5] == 0).any()
    assert (solutions[:, 5] < 0).any()
