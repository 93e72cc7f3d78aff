"""Running tasks on this machine's threads."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress

from mvee_gpu.backends.passes import Finding
from mvee_gpu.backends.placement import Setting
from mvee_gpu.backends.selection import Tick
from mvee_gpu.backends.stream.cloud import Answer, Task
from mvee_gpu.inputs.streams import Part
from mvee_gpu.runtime.threads import share_out

_WAVE = 32
"""Parts are read this many at a time, which bounds the memory of their answers."""


class LocalWorkers:
    """Implements `Workers` with threads, or on the calling thread unless `concurrent`."""

    remote = False

    def __init__(self, parts: Sequence[Part], as_caller: Setting, *, concurrent: bool) -> None:
        self._parts, self._as_caller, self._concurrent = parts, as_caller, concurrent

    def run(self, task: Task[Finding], numbers: list[int], tick: Tick) -> Answer[Finding]:
        if not self._concurrent:
            return task.join(task.run(number, self._parts[number], tick) for number in numbers)
        waves = (numbers[start : start + _WAVE] for start in range(0, len(numbers), _WAVE))
        return task.join(answer for wave in waves for answer in self._wave(task, wave, tick))

    def _wave(self, task: Task[Finding], numbers: list[int], tick: Tick) -> list[Answer[Finding]]:
        answers: dict[int, Answer[Finding]] = {}
        caller, unreported = threading.get_ident(), []
        stop = threading.Event()

        def note(rows: int) -> None:
            if stop.is_set():  # a long part should not outlast another's failure, or Ctrl-C
                raise CancelledError
            unreported.append(rows)
            if threading.get_ident() == caller:
                tick(sum(unreported.pop() for _ in range(len(unreported))))

        def work(turns: Iterator[int]) -> None:
            for turn in turns:
                with self._as_caller(), suppress(CancelledError):
                    answers[turn] = task.run(numbers[turn], self._parts[numbers[turn]], note)

        share_out(len(numbers), work, dimension=task.dimension or 0, grain=1, stop=stop)
        tick(sum(unreported))
        return [answers[turn] for turn in range(len(numbers))]
