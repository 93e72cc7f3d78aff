"""Imports point one way, and jobs see a cloud only through its driver."""

import ast
from pathlib import Path

import mvee_gpu

PACKAGE = Path(mvee_gpu.__file__).parent
LAYERS = [
    {"runtime", "compiled"},
    {"geometry", "inputs"},
    {"backends", "io"},
    {"solvers"},
    {"ellipsoid", "datasets"},
    {"result"},
    {"strategies"},
    {"fit"},
    {"applications"},
    {"plotting", "sklearn", "export"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for words in ((prefix + alias.name).split(".") for alias in node.names):
                if words[0] == "mvee_gpu" and words[1:] != ["__version__"]:
                    yield words[1]


def backward_imports(part, source):
    return {each for each in imported_parts(source) if HEIGHT[each] >= HEIGHT[part]} - {part}


def test_each_part_imports_only_those_below_it():
    for path in MODULES:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert not backward_imports(part, path.read_text()), path


def test_a_backward_import_is_seen():
    source = "def f():\n    from mvee_gpu import fit, geometry\nimport mvee_gpu.backends.blocks"
    assert backward_imports("io", source) == {"fit", "backends"}


BEHIND_THE_SEAM = {"host", "cuda", "stream", "placement"}
KINDS = {"Array", "Source", "DaskArray", "ArrayCloud", "StreamCloud"}
KIND_TESTS = {"is_dask", "cuda_device", "library_of"}


def ways_round_the_seam(source):
    """Yield imports of a concrete back end, and questions about the kind of an input."""

    def names(*nodes):
        inner = (each for node in nodes for each in ast.walk(node))
        return {getattr(each, "id", getattr(each, "attr", None)) for each in inner}

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            for alias in node.names:
                words = f"{getattr(node, 'module', '')}.{alias.name}".split(".")
                if "backends" in words:
                    yield from BEHIND_THE_SEAM.intersection(words)
        elif isinstance(node, ast.Call):
            yield from KIND_TESTS & names(node.func)
            if "isinstance" in names(node.func):
                yield from KINDS & names(node.args[1])
        elif isinstance(node, ast.MatchClass):
            yield from KINDS & names(node.cls)


def test_no_job_goes_round_the_seam():
    jobs = [path for path in MODULES if {"strategies", "applications"} & set(path.parts)]
    assert len(jobs) > 30
    for path in jobs:
        assert not set(ways_round_the_seam(path.read_text())), path


def test_a_way_round_the_seam_is_seen():
    for source, way in {
        "from mvee_gpu.backends.cuda.gpu import Gpu": "cuda",
        "from mvee_gpu.backends import host": "host",
        "import mvee_gpu.backends.stream.dask": "stream",
        "isinstance(points, (list, streams.Source))": "Source",
        "dask_arrays.is_dask(points)": "is_dask",
        "match points:\n case Array(): pass": "Array",
    }.items():
        assert list(ways_round_the_seam(source)) == [way]


def test_only_what_users_name_is_at_the_top():
    names = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}
    assert names == {"fit", "ellipsoid", "result", "sklearn", "datasets"}
