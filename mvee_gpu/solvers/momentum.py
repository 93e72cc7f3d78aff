"""Projected gradient ascent with Nesterov's momentum. Notation is in `dual`.

It needs about the square root of the steps that `spectral` does, where the Hessian is nearly
singular. The momentum is dropped whenever it points downhill.
"""

import math

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Lifted, evaluate, support_limit
from mvee_gpu.solvers.spectral import project


def _compiled_momentum(
    z: Lifted, u: Floats, bias: Floats, eta: float, budget: Budget, steps: int
) -> Floats | None:
    if not isinstance(z, np.ndarray):
        return None
    found: Floats | None = budget.spend(kernels.momentum, z, u, bias, eta, steps)
    return found


@twin(_compiled_momentum)
def momentum(z: Lifted, u: Floats, bias: Floats, eta: float, budget: Budget, steps: int) -> Floats:
    """Take up to `steps` steps on the objective plus biasᵀw, or until g + bias ≤ 1 + η."""
    size = z.shape[1]
    # Marchenko and Pastur's law gives the largest curvature for points spread over a sphere.
    curvature = 1.1 * (1 + math.sqrt((u > 0).sum() / support_limit(size))) ** 2
    w = last_w = size * u
    g = last_g = evaluate(z, w)[1]
    run = 0
    for _ in range(steps):
        if not budget.step():
            break
        push = run / (run + 3)
        ahead_w, ahead_g = w + push * (w - last_w), g + push * (g - last_g)
        new_w = project(ahead_w + (ahead_g - 1 + bias) / curvature, size)
        value, new_g = evaluate(z, new_w)
        move = new_w - ahead_w
        if value == -math.inf or move @ (ahead_g - new_g) > 1.3 * curvature * (move @ move):
            curvature, run = 1.5 * curvature, 0
            continue
        run = run + 1 if move @ (new_w - w) >= 0 else 0
        last_w, last_g, w, g = w, g, new_w, new_g
        if (g + bias).max() <= 1 + eta:
            break
    return np.asarray(w / w.sum())
