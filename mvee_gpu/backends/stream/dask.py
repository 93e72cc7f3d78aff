"""Running tasks on Dask. One task is one graph, and so one round trip to the scheduler."""

from collections.abc import Sequence
from functools import partial
from math import isnan
from typing import Any

from mvee_gpu.backends.protocol import Tick
from mvee_gpu.backends.stream.jobs import Answer, Task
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

    def run(self, job: Task[Answer], numbers: list[int], tick: Tick) -> Answer:
        delayed = self._dask.delayed
        whole = partial(delayed, traverse=False)  # or Dask would take the dataclasses apart
        shared, tasks = whole(job), []
        for number in numbers:
            item = self._inputs[number]
            item = whole(item) if isinstance(item, Part) else item
            tasks.append(delayed(_scan_part)(shared, number, item))
        while len(tasks) > 1:
            groups = (tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN))
            tasks = [delayed(_join_reports)(shared, *group) for group in groups]
        report: Answer = tasks[0].compute(scheduler=self._scheduler)
        tick(report.rows_read)
        return report


def _scan_part(job: Task[Answer], number: int, item: Any) -> Answer:
    part = item if isinstance(item, Part) else Part(lambda: [item], f"chunk {number}")
    with steady_arithmetic(job.dimension, alone=True):
        return job.run(number, part, lambda rows: None)


def _join_reports(job: Task[Answer], *reports: Answer) -> Answer:
    return job.join(reports)
