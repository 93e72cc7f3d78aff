import os
import subprocess
import sys

import pytest

PROGRAM = """
import mmap, resource, sys
import numpy as np
from mvee_gpu import mvee_groups
points, labels = np.random.default_rng(0).random((200_000, 3)), np.arange(200_000) // 5
mvee_groups(points[:10], labels[:10])
limit = int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE + int(sys.argv[1])
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    mvee_groups(points, labels)
except MemoryError:
    print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="needs a cap")
def test_a_helper_thread_without_memory_does_not_abort():
    settings, printed = os.environ | {"MVEE_GPU_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}, ""
    for megabytes in 8, 18, 24:
        command = [sys.executable, "-c", PROGRAM, str(megabytes << 20)]
        printed += subprocess.check_output(command, env=settings, text=True, timeout=50)
    assert "refused" in printed
