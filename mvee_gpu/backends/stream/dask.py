"""Running tasks on Dask. One task is one graph, and so one round trip to the scheduler."""

from collections.abc import Sequence
from functools import partial
from math import isnan
from typing import Any

from mvee_gpu.backends.passes import Finding
from mvee_gpu.backends.selection import Tick, unheard
from mvee_gpu.backends.stream.cloud import Answer, Task
from mvee_gpu.inputs.column_names import ColumnOrder
from mvee_gpu.inputs.in_memory import as_array
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.streams import Part, Source
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.threads import steady_arithmetic

_FAN_IN = 8


def open_array(array: Any, labels: Sequence[Sequence[Any]] = ()) -> tuple[Source, "DaskWorkers"]:
    delayed = array.to_delayed().ravel().tolist()
    if labels:
        join = require("dask", "dask", "fitting on Dask").delayed(_labelled)
        delayed = [join(*each) for each in zip(delayed, *labels, strict=True)]
    parts = [
        Part(tuple, f"chunk {number} of the Dask array", None if isnan(rows) else rows)
        for number, rows in enumerate(array.chunks[0])
    ]
    return Source(parts, array.shape[1]), DaskWorkers(delayed, None)


def _labelled(chunk: Any, *labels: Any) -> Part:
    array = as_array(chunk, "points", ColumnOrder())._replace(labels=Labels(labels))
    return Part(partial(iter, [array]), "the Dask array")


class DaskWorkers:
    """Implements `Workers` for delayed chunks, or for parts that the workers read themselves."""

    remote = True

    def __init__(self, inputs: Sequence[Any], scheduler: Any) -> None:
        self._dask = require("dask", "dask", "fitting on Dask")
        self._inputs, self._scheduler = inputs, scheduler

    def run(self, task: Task[Finding], numbers: list[int], tick: Tick) -> Answer[Finding]:
        delayed = self._dask.delayed
        whole = partial(delayed, traverse=False)  # or Dask would take the dataclasses apart
        shared, calls = whole(task), []
        for number in numbers:
            item = self._inputs[number]
            item = whole(item) if isinstance(item, Part) else item
            calls.append(delayed(_run_part)(shared, number, item))
        while len(calls) > 1:
            groups = (calls[start : start + _FAN_IN] for start in range(0, len(calls), _FAN_IN))
            calls = [delayed(_join)(shared, *group) for group in groups]
        answer: Answer[Finding] = calls[0].compute(scheduler=self._scheduler)
        tick(answer.trace.rows_read)
        return answer


def _run_part(task: Task[Finding], number: int, item: Any) -> Answer[Finding]:
    part = item if isinstance(item, Part) else Part(lambda: [item], f"chunk {number}")
    with steady_arithmetic(task.dimension or 0, alone=True):
        return task.run(number, part, unheard)


def _join(task: Task[Finding], *answers: Answer[Finding]) -> Answer[Finding]:
    return task.join(answers)
