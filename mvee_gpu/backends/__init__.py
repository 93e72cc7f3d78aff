"""Whatever touches all n points. Algorithms see only `protocol`."""

BACKENDS = ("auto", "numpy", "cuda")
