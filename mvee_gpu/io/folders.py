"""Folders that stand for one cloud: a Zarr store, or the parts of a Parquet table."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Key(NamedTuple):
    """A column that a part of a table lacks, since its folder's name gives the one value."""

    name: str
    kind: type
    value: Any


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def parquet_parts(name: str) -> list[str]:
    """Return the parts in a folder, with part 10 after part 9; or none, if it is no such folder."""
    if not os.path.isdir(name) or is_zarr(Path(name)):
        return []
    if os.path.isdir(os.path.join(name, "_delta_log")):
        raise ValueError(
            "it is a Delta table, whose folder keeps deleted rows; export it as Parquet"
        )
    parts: list[str] = []
    for folder, below, files in os.walk(name):
        below[:] = [each for each in below if each[0] not in "._"]
        paths = (os.path.join(folder, each) for each in files if each[0] not in "._")
        parts += filter(_is_part, paths)
        if not parts and len(below) != sum("=" in each or each.isdecimal() for each in below):
            return []  # not partitions, so this is just some folder
    return sorted(
        parts, key=lambda path: [int(w) if w.isdecimal() else w for w in re.split(r"(\d+)", path)]
    )


def hive_keys(folder: str, parts: list[str]) -> list[list[Key]]:
    """Return the keys of each part, from folders such as year=2020. A key has one type in all."""
    places = (Path(os.path.relpath(part, folder)).parent.parts for part in parts)
    pairs = ([each.partition("=") for each in place if "=" in each] for place in places)
    spelt = [{unquote(name): unquote(text) for name, _, text in each} for each in pairs]
    keys: list[list[Key]] = [[] for _ in parts]
    for name in dict.fromkeys(name for each in spelt for name in each):
        texts = [each.get(name, _NO_KEY) for each in spelt]
        kind = _kind_of(set(texts) - {_NO_KEY})
        for own, text in zip(keys, texts, strict=True):
            own.append(Key(name, kind, None if text == _NO_KEY else kind(text)))
    return keys


def _kind_of(texts: set[str]) -> type:
    """Keys are numbers unless that would merge two of them, or round one."""
    with suppress(ValueError):
        if all(str(int(text)) == text for text in texts):
            return int if all(abs(int(text)) < 2**63 for text in texts) else str
    is_decimal = all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", each) for each in texts)
    return float if is_decimal and len(set(map(float, texts))) == len(texts) else str


def _is_part(path: str) -> bool:
    if path.lower().endswith((".parquet", ".pq", ".parq")) or not os.path.isfile(path):
        return os.path.isfile(path)
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def endings(name: str) -> list[str]:
    """Return a file's whole path, and then with ever fewer of its folders."""
    parts = PurePath(os.path.abspath(name)).parts
    return [PurePath(*parts[first:]).as_posix() for first in range(len(parts))]


def file_labels(names: Sequence[str]) -> list[str]:
    """Return each file's name, with as many of its folders as tell it from the other files."""
    paths = [tuple(endings(name)) for name in names]
    uses = Counter(ending for path in set(paths) for ending in path)
    return [next(ending for ending in path[::-1] if uses[ending] == 1) for path in paths]
