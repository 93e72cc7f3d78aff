"""Running tasks on this machine's threads."""

import threading
from collections.abc import Iterator, Sequence

from mvee_gpu.backends.protocol import Tick
from mvee_gpu.backends.stream.jobs import Answer, Task
from mvee_gpu.inputs.streams import Part
from mvee_gpu.runtime.threads import share_out

_WAVE = 32
"""Answers are joined this many at a time, which bounds their memory."""


class LocalWorkers:
    """Implements `Workers` with threads, or on the calling thread unless `concurrent`."""

    remote = False

    def __init__(self, parts: Sequence[Part], *, concurrent: bool) -> None:
        self._parts, self._concurrent = parts, concurrent

    def run(self, job: Task[Answer], numbers: list[int], tick: Tick) -> Answer:
        joined: list[Answer] = []
        for start in range(0, len(numbers), _WAVE):
            joined = [job.join(joined + self._wave(job, numbers[start : start + _WAVE], tick))]
        return joined[0]

    def _wave(self, job: Task[Answer], numbers: list[int], tick: Tick) -> list[Answer]:
        if not self._concurrent:
            return [job.run(number, self._parts[number], tick) for number in numbers]
        reports: dict[int, Answer] = {}
        caller, unreported = threading.get_ident(), []
        failures: list[BaseException] = []

        def note(rows: int) -> None:
            if failures:  # a long part should not outlast Ctrl-C
                raise failures[0]
            unreported.append(rows)
            if threading.get_ident() == caller:
                tick(sum(unreported.pop() for _ in range(len(unreported))))

        def work(tasks: Iterator[int]) -> None:
            for task in tasks:
                reports[task] = job.run(numbers[task], self._parts[numbers[task]], note)

        share_out(len(numbers), work, dimension=job.dimension, grain=1, failures=failures)
        note(0)
        return [reports[task] for task in range(len(numbers))]
