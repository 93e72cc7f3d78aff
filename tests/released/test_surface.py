"""A program written against a release keeps working: names, parameters, flags and exit codes."""

import json
from pathlib import Path

import pytest

from tests.released import record

RELEASES = sorted(Path(__file__).parent.glob("v*/surface.json"))
OPTIONAL_KINDS = ("VAR_KEYWORD", "VAR_POSITIONAL")


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def then(request):
    return json.loads(request.param.read_text())


def by_position(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


def test_names_parameters_and_defaults(then):
    now = record.python_surface()
    for name, old in then["python"].items():
        assert name in now
        if old is None:
            continue
        new = now[name]
        assert by_position(new) == by_position(old), name
        required = [[each[0], each[1], None] for each in new]  # one may gain a default
        assert [each for each in old if each not in new + required] == [], name
        added = [each for each in new if each not in old]
        assert all(default or kind in OPTIONAL_KINDS for _, kind, default in added), name


def test_flags(then):
    now = record.command_surface()
    for flag, old in then["command"].items():
        new = now[flag]
        assert set(old["choices"] or ()) <= set(new["choices"] or ()), flag
        assert {**new, "choices": None} == {**old, "choices": None}, flag
    commands = {flag.split()[0] for flag in then["command"]}
    added = [flag for flag in now.keys() - then["command"].keys() if flag.split()[0] in commands]
    assert not any(now[flag]["required"] for flag in added)


def test_exit_codes(then):
    assert then["exit codes"].items() <= record.surface()["exit codes"].items()
