"""Many small non-negative lasso problems at once, by FISTA (Beck and Teboulle, 2009)."""

import numpy as np

from pipeline.kalman.jit import Array, kernel

TOLERANCE = 1e-13
MAX_STEPS = 2000


@kernel
def nonnegative_lasso(curvature: Array, linear: Array, penalty: Array, start: Array) -> Array:
    """For each row, minimize ½ xᵀHx − bᵀx + penalty · Σ x[:-1], with x[:-1] ≥ 0 and x[-1] free.

    `curvature` is H (problems, n, n), positive definite; `linear` is b and `start` a first guess, both
    (problems, n). The free entry is eliminated exactly. Each other entry takes a step of its own, the
    inverse of its row's absolute sum, which bounds H from above as a Lipschitz constant does.
    """
    solution = np.empty_like(start)
    n = start.shape[1] - 1
    H, b, steps = np.empty((n, n)), np.empty(n), np.empty(n)
    x, ahead, new = np.empty(n), np.empty(n), np.empty(n)
    for problem in range(len(start)):
        full, free = curvature[problem], linear[problem, n]
        for i in range(n):
            b[i] = linear[problem, i] - full[i, n] * free / full[n, n] - penalty[problem]
            bound = 0.0
            for j in range(n):
                H[i, j] = full[i, j] - full[i, n] * full[n, j] / full[n, n]
                bound += abs(H[i, j])
            steps[i] = 1.0 / bound
            x[i] = ahead[i] = start[problem, i]

        momentum = 1.0
        for _ in range(MAX_STEPS):
            moved = uphill = 0.0
            for i in range(n):
                descent = b[i]
                for j in range(n):
                    descent -= H[i, j] * ahead[j]
                new[i] = max(ahead[i] + steps[i] * descent, 0.0)
                moved = max(moved, abs(new[i] - ahead[i]))
                uphill += (ahead[i] - new[i]) * (new[i] - x[i]) / steps[i]
            if uphill > 0.0:
                momentum = 1.0  # Restarting when momentum points uphill keeps convergence linear.
            following = 0.5 + np.sqrt(0.25 + momentum * momentum)
            for i in range(n):
                ahead[i] = new[i] + (momentum - 1.0) / following * (new[i] - x[i])
                x[i] = new[i]
            momentum = following
            if moved < TOLERANCE:
                break

        for i in range(n):
            solution[problem, i] = x[i]
            free -= full[n, i] * x[i]
        solution[problem, n] = free / full[n, n]
    return solution
