"""Whatever touches all n points.

A job opens a `Cloud` on its input (`opening`), and sees nothing else of where the points lie.

    job or strategy
      │ scan, read, sample
    Cloud      The one driver, in `cloud`. It owns the ids, the counts, progress, missing rows and
      │        the upload, and notices a source that changes. `ArrayCloud` holds one array. The
      │        clouds of `stream` read parts in turn, on threads or on Dask.
      │ a pass shows each chunk to a `Visitor`, and joins what it finds: see `passes`
    Chunk      One array in memory, and all that a back end implements: see `chunk`. The two back
      │        ends are `host` and `cuda`, and `placement` picks one.
      │ gather, select
    Scan       The rows that scored within a `Window`, and bounds on the rest. Scans join into one
               that is no larger, with one rule for ties: see `selection`.

Every pass is such a selection. The fit keeps the best rows, and bounds the others by block. Groups
keep the best of each label (`by_label`). Trimming lists a band, and its outliers. A sample keeps
the best of random scores (`drawing`). Only queries differ, which answer for every row (`queries`),
and the paper's strategies, which keep a value for each (`tracker`).
"""

BACKENDS = ("auto", "numpy", "cuda")
