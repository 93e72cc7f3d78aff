"""Times as people write them, read by `datetime` and counted in nanoseconds since 1970."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, time, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)

_EITHER_WAY = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}")
_DAY_AND_CLOCK = re.compile(r"(.*?\d)(?:(?:T|,? +)(\d\d?:\d\d.*))?")
_DAYS = "%Y %m %d", "%Y %m", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"
_HALF_DAYS = "%I:%M%p", "%I:%M:%S%p", "%I:%M:%S.%f%p"
_NANOSECONDS = re.compile(r":\d\d\.\d{6}(\d{1,3})")


class Time(NamedTuple):
    shown: int
    """What its own clock shows."""
    ahead: int | None
    """How far that clock is ahead of UTC, if it has a zone."""


def time_of(text: str, day_first: bool) -> Time | None:
    """Read a date, with or without a time of day. `day_first` settles one such as 04/03/2024."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        parts = _DAY_AND_CLOCK.fullmatch(text)
        day = parts and _day(parts[1], day_first)
        if not parts or not day or (clock := _clock(parts[2] or "0:00")) is None:
            return None
        moment = datetime.combine(day, clock)
    finer, ahead = _NANOSECONDS.search(text), moment.utcoffset()
    shown = (moment.replace(tzinfo=None) - _EPOCH) // _MICROSECOND * 1000
    return Time(
        shown + (int(finer[1].ljust(3, "0")) if finer else 0),
        None if ahead is None else ahead // _MICROSECOND * 1000,
    )


def orders_of(texts: Iterable[str]) -> set[bool] | None:
    """Return the values of `day_first` that suit all these dates, or None if it bears on none."""
    pairs = [(int(each[1]), int(each[2])) for each in map(_EITHER_WAY.match, texts) if each]
    return {way for way in (True, False) if all(p[way] <= 12 for p in pairs)} if pairs else None


def nanoseconds(times: Any) -> Any:
    """Count datetime64 in int64, or in Python's integers if some are beyond the years it spans."""
    if times.dtype == "M8[ns]":
        return times.view(np.int64)
    counts = np.where(np.isnat(times), 0, times.astype("M8[us]").view(np.int64))
    return (
        counts if np.abs(counts).max(initial=0) < 2**63 // 1000 else counts.astype(object)
    ) * 1000


@lru_cache(1 << 14)
def _day(text: str, day_first: bool) -> datetime | None:
    if not re.search(r"\d{4}", text) or len(text) > 20:
        return None
    words = " ".join(re.findall(r"\d+|[^\W\d]+", text))
    return _parsed(words, (*_DAYS, "%d %m %Y" if day_first else "%m %d %Y"))


def _clock(text: str) -> time | None:
    text = text.upper().replace(" ", "").replace("UTC", "Z")
    with suppress(ValueError):
        return time.fromisoformat("0" * (text[1] == ":") + text)
    moment = _parsed(text, _HALF_DAYS)
    return moment.time() if moment else None


def _parsed(text: str, patterns: Iterable[str]) -> datetime | None:
    for pattern in patterns:
        with suppress(ValueError):
            return datetime.strptime(text, pattern)
    return None
