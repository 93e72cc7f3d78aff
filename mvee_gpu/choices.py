"""The values of named options. The command line lists them without importing NumPy."""

BACKENDS = ("auto", "numpy")
NAN_POLICIES = ("raise", "omit")
