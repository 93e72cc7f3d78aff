"""PyTorch and JAX behind one face, so that each test of gradients runs on both."""

import sys
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest


class PyTorch:
    def __init__(self, device="cpu"):
        self.torch, self.device = pytest.importorskip("torch"), device
        if "array_api_compat" not in sys.modules and not find_spec("array_api_compat"):
            # A GPU node has no network, but SciPy has a copy.
            sys.modules["array_api_compat"] = import_module("scipy._lib.array_api_compat")

    def array(self, values):
        return self.torch.tensor(values, device=self.device)

    def numpy(self, array):
        return array.detach().cpu().numpy()

    def gradient(self, function, values):
        x = self.array(values).requires_grad_()
        function(x).backward()
        return self.numpy(x.grad)


class Jax:
    def __init__(self, compiled=False):
        self.jax, self.compiled = pytest.importorskip("jax"), compiled

    def array(self, values):
        return self.jax.numpy.asarray(values)

    def numpy(self, array):
        return np.asarray(array)

    def gradient(self, function, values):
        slope = self.jax.grad(function)
        return np.asarray((self.jax.jit(slope) if self.compiled else slope)(self.array(values)))

    @contextmanager
    def float64(self):
        self.jax.config.update("jax_enable_x64", True)
        try:
            yield self
        finally:
            self.jax.config.update("jax_enable_x64", False)


def check_gradient(framework, function, values, *, step=1e-6, tolerance=2e-5):
    """Compare a mix of a function's values with central differences, along a few directions."""
    random = np.random.default_rng(0)
    mix = random.standard_normal(np.shape(function(values)))
    slope = framework.gradient(lambda x: (function(x) * framework.array(mix)).sum(), values)
    for move in random.standard_normal((3, *values.shape)):
        rise = (function(values + step * move) - function(values - step * move)) * mix
        scale = np.linalg.norm(slope) + 1e-3
        assert abs((slope * move).sum() - rise.sum() / (2 * step)) <= tolerance * scale
