"""Record what a release stores. Run it with that release installed:

python tests/released/record.py tests/released/v1-COMMIT

A folder is named for its format version, and after the first of a version also for its commit.
"""

import contextlib
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas
from scipy.spatial import ConvexHull

import mvee_gpu
import mvee_gpu.sklearn
from mvee_gpu.cli import main

UTM = 'PROJCS["WGS 84 / UTM zone 17N",UNIT["metre",1],AUTHORITY["EPSG","32617"]]'
STACKED = ("center", "transform", "radii", "axes", "rank", "volume", "gap", "converged")


def values(points):
    flat = points[:, :2] @ [[1, 0, 2], [0, 1, -3]] + 1000
    full, x = mvee_gpu.mvee(points, history=True), np.linspace(-1, 1, 21)
    labelled = pandas.DataFrame(points, columns=["u", "v", "w"])
    labelled = labelled.assign(part=np.arange(40) % 2, side=["left"] * 20 + ["right"] * 20)
    return {
        "ellipsoid": full.ellipsoid,
        "full": full,
        "flat": mvee_gpu.mvee(flat),
        "trimmed": mvee_gpu.mvee_trimmed(points, 0.9),
        "groups": mvee_gpu.mvee_groups(points, np.arange(len(points)) % 2),
        "design": mvee_gpu.d_optimal_design(np.column_stack([x**0, x, x**2])),
        "estimator": mvee_gpu.sklearn.MinimumVolumeEllipsoid().fit(points),
        "stats": full.stats,
        "flat-estimator": mvee_gpu.sklearn.MinimumVolumeEllipsoid().fit(flat),
        "named": mvee_gpu.mvee(pandas.DataFrame(points, columns=["u", "v", "w"])),
        "balls": mvee_gpu.mvee_balls(points, 0.5),
        "trimmed-groups": mvee_gpu.mvee_groups(points, ["a", None] * 20, coverage=0.9),
        "objects": mvee_gpu.mvee_labels([[0, 7, 7], [3, 7, 7]], spacing=2, extent="corners"),
        "exact": mvee_gpu.exact_design(np.column_stack([x**0, x, x**2]), 7),
        "inscribed": mvee_gpu.inscribed_ellipsoid(points, np.ones(len(points))),
        "cover": mvee_gpu.mvee_cover(np.vstack([points, points + 20]), 2),
        "parts": mvee_gpu.mvee_labels([[7, 7, 0, 7], [0, 7, 0, 7]], components=True),
        "two-labels": mvee_gpu.mvee_groups(labelled, by=["part", "side"]),
        "streamed-groups": mvee_gpu.mvee_groups([points], [np.arange(40) % 2]),
        "least-radius": mvee_gpu.mvee(flat, min_radius=0.5),
        "least-radius-groups": mvee_gpu.mvee_groups(flat, np.arange(40) % 2, min_radius=0.5),
        "solid": mvee_gpu.mvee_cover(points, 2, faces=ConvexHull(points).simplices, solid=True),
    }


def batches(points):
    """Return sets that take each engine: ordinary ones, a line, and one in five dimensions."""
    sets = points.reshape(4, 10, 3).copy()
    sets[2] = np.outer(np.arange(10), [1, 2, 3])
    return {
        "batch": mvee_gpu.mvee_batch(sets, sizes=[10, 8, 10, 9]),
        "least-radius-batch": mvee_gpu.mvee_batch(sets, min_radius=0.1),
        "wide-batch": mvee_gpu.mvee_batch(points.reshape(2, 12, 5)),
    }


def stacked(batch):
    return {name: getattr(batch, name).tolist() for name in STACKED}


def flat_queries(points):
    """Return points on the plane of the flat fits, every other one of them moved off it."""
    return points[:, :2] @ [[1, 0, 2], [0, 1, -3]] + 1000 + np.outer(np.arange(40) % 2, [0, 0, 1])


def fields(value):
    return {
        name: each.to_dict() if hasattr(each, "to_dict") else np.asarray(each).tolist()
        for name, each in vars(value).items()
    }


def surveyed(points):
    """Return the command's fits of a file that declares its reference system."""
    with tempfile.TemporaryDirectory() as scratch:
        scan, fit = Path(scratch, "scan.las"), Path(scratch, "fit.json")
        write_survey(scan, points)
        fits = {}
        for name, kind, flags in [
            ("surveyed", mvee_gpu.Result, []),
            ("surveyed-groups", mvee_gpu.Groups, ["--group-by", "classification"]),
        ]:
            with contextlib.redirect_stdout(io.StringIO()):
                main(["fit", str(scan), "--output", str(fit), *flags])
            fits[name] = kind.from_json(fit.read_text())
    return fits


def write_survey(path, points):
    import laspy

    header = laspy.LasHeader(point_format=6, version="1.4")
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(UTM))
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = (points + [500_000, 4_000_000, 100]).T
    scan.classification = np.arange(len(points)) % 2
    scan.write(path)


def record(folder):
    folder.mkdir(parents=True)
    points = np.random.default_rng(0).standard_normal((40, 3)).round(3)
    table = folder / "points.csv"
    rows = np.column_stack([points, np.arange(40) % 2])
    np.savetxt(table, rows, "%g", ",", header="x,y,z,part", comments="")
    made = values(points) | surveyed(points)
    for name, value in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        if hasattr(value, "to_json"):
            (folder / f"{name}.json").write_text(value.to_json() + "\n")
    for name, batch in batches(points).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(batch))
        listed = {"groups": [fit.to_dict() for fit in batch], **stacked(batch)}
        (folder / f"{name}.json").write_text(json.dumps(listed) + "\n")
    for name, flags in {
        "command.json": [],
        "command-groups.json": ["--group-by", "part"],
        "command-groups.csv": ["--group-by", "part"],
    }.items():
        with contextlib.redirect_stdout(io.StringIO()):
            main(["fit", str(table), "--output", str(folder / name), *flags])
    estimator = made["estimator"]
    answers = {
        "scores": estimator.score_samples(2 * points).tolist(),
        "decisions": estimator.decision_function(2 * points).tolist(),
        "predictions": estimator.predict(2 * points).tolist(),
        "mahalanobis": estimator.mahalanobis(2 * points).tolist(),
        "flat scores": made["flat-estimator"].score_samples(flat_queries(points)).tolist(),
        **{name: fields(made[name]) for name in ("design", "exact", "inscribed")},
    }
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
