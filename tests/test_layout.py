"""Imports point one way."""

import ast
from pathlib import Path

import mvee_gpu

PACKAGE = Path(mvee_gpu.__file__).parent
LAYERS = [
    {"runtime", "compiled"},
    {"geometry", "inputs"},
    {"backends", "solvers", "io"},
    {"ellipsoid", "datasets"},
    {"result"},
    {"strategies"},
    {"fit"},
    {"applications"},
    {"plotting", "sklearn"},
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
    assert backward_imports("solvers", source) == {"fit", "backends"}


def test_only_what_users_name_is_at_the_top():
    names = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}
    assert names == {"fit", "ellipsoid", "result", "sklearn", "datasets"}
