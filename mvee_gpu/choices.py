"""The values of named options. The command line lists them without importing NumPy."""

BACKENDS = ("auto", "numpy", "cuda")
NAN_POLICIES = ("raise", "omit")

ON_ALL_POINTS = ("baseline", "elimination", "aggressive")
ACTIVE_SETS = ("farthest", "sun-freund", "orthant", "orthant-local", "dot")
STRATEGIES = ("auto", *ON_ALL_POINTS, *ACTIVE_SETS)

SLOW_SOLVERS = ("wynn", "khachiyan", "kumar-yildirim")
"""Rules with no away steps. Their iterations grow like 1/eps, not like log(1/eps)."""
SOLVERS = ("auto", "newton", "todd-yildirim", *SLOW_SOLVERS, "vertex-exchange")

FORMATS = ("las", "ply", "pcd", "obj", "stl", "xyz", "csv", "parquet", "npy", "npz", "hdf5", "zarr")
