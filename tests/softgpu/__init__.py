"""A soft GPU: the real CuPy wheel, running on the CPU.

Only CuPy's thin wrappers of the CUDA runtime and driver are replaced (`hooks`), by a `Machine` with
devices in host memory. CuPy's arrays, pools, streams and kernels are its own. NVRTC compiles each
kernel to PTX, `ptx` reads that, and the C++ in interpreter/ runs it a warp at a time.

It is stricter than a GPU wherever that finds faults. Queued work runs as late as CUDA allows,
blocks and warps run in a shuffled order, fresh memory holds NaN, and every access is checked.

It cannot show speed, the machine code that a driver makes of PTX, weak memory ordering, or the real
driver. It has no CUB or Thrust, and only the instructions that the tests reach. NumPy does the
products of cuBLAS.

To run a program on it, from the root of the checkout:

    python -m tests.softgpu -m mvee_gpu fit scan.laz --backend cuda
"""

import os
import shutil
import sys
from functools import cache
from importlib.util import find_spec

from tests.softgpu import hooks
from tests.softgpu.build import CACHE
from tests.softgpu.machine import Machine


def is_possible():
    return sys.platform == "linux" and bool(shutil.which("g++") and find_spec("cupy"))


@cache
def install():
    """Put a `Machine` under CuPy, and return it. CuPy must not have been imported."""
    if "cupy" in sys.modules:
        raise RuntimeError("the soft GPU must be installed before CuPy is imported")
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ.setdefault("CUPY_CACHE_DIR", str(CACHE / "ptx"))
    machine = Machine()
    hooks.redirect(machine)
    return machine


def dask_setup(worker):
    """Dask calls this in each worker that was started with `preload=["tests.softgpu"]`."""
    install()
