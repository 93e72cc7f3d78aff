"""Streams and events. Work runs only when something waits for it, so a missing wait shows.

The public methods of `Streams` take the place of the CUDA runtime's functions of the same names.
"""

import itertools
import time
from collections import deque
from dataclasses import dataclass
from functools import partial

from tests.softgpu import errors
from tests.softgpu.errors import cuda_error

_DEFAULT_HANDLES = (0, 1, 2)
"""CUDA's null, legacy and per-thread streams, which are all taken for the legacy one."""

_POLLS = 100
"""An event that has been asked this often is let finish, so that a polling loop ends."""


class Stream:
    def __init__(self, device, *, blocking):
        self.device, self.blocking = device, blocking
        self.pending, self.finished = deque(), 0

    @property
    def submitted(self):
        return self.finished + len(self.pending)

    def run(self, until=None):
        while self.pending and (until is None or self.finished < until):
            self.finished += 1
            self.pending.popleft()()

    def wait_for(self, other, until):
        if other is not self and other.finished < until:
            self.pending.append(partial(other.run, until))


@dataclass
class Event:
    device: int
    stream: Stream | None = None
    position: int = 0
    time: float = 0.0
    polls: int = 0


class Streams:
    def __init__(self, machine):
        self._machine = machine
        self._defaults, self._created, self._events = {}, {}, {}
        self._handles = itertools.count(len(_DEFAULT_HANDLES))
        self._fault = None

    def find(self, handle):
        if handle not in _DEFAULT_HANDLES:
            return self._created[handle]
        device = self._machine.get_device()
        return self._defaults.setdefault(device, Stream(device, blocking=False))

    def submit(self, handle, work):
        """Queue work. The default stream and the blocking ones wait for each other."""
        self._machine.ensure_context()
        stream = self.find(handle)
        default = self._defaults.get(stream.device)
        if stream is default:
            earlier = [each for each in self._of_device(stream.device) if each.blocking]
        else:
            earlier = [default] if default and stream.blocking else []
        for other in earlier:
            stream.wait_for(other, other.submitted)
        stream.pending.append(work)
        return stream

    def wait(self, stream, until=None):
        """Make the host wait. As in CUDA, this is where a kernel's fault comes out."""
        self._machine.counts["waits"] += stream.finished < (until or stream.submitted)
        stream.run(until)
        if fault := self._fault:
            self._fault = None
            raise cuda_error(*fault)

    def finish(self):
        for stream in [*self._defaults.values(), *self._created.values()]:
            stream.run()

    def abort(self, status, detail):
        """Drop all queued work after a kernel's fault, since it may aim at memory that will go."""
        self._fault = status, detail
        for stream in [*self._defaults.values(), *self._created.values()]:
            stream.finished = stream.submitted
            stream.pending.clear()

    def _of_device(self, device):
        return [each for each in self._created.values() if each.device == device]

    def device_synchronize(self):
        for stream in [self.find(0), *self._of_device(self._machine.get_device())]:
            self.wait(stream)

    def stream_create(self):
        return self.stream_create_with_flags(0)

    def stream_create_with_flags(self, flags, priority=0):
        self._machine.ensure_context()
        handle = next(self._handles)
        self._created[handle] = Stream(self._machine.get_device(), blocking=not flags & 1)
        return handle

    stream_create_with_priority = stream_create_with_flags

    def stream_destroy(self, handle):
        self._created.pop(handle).run()

    def stream_get_flags(self, handle):
        return int(handle not in _DEFAULT_HANDLES and not self.find(handle).blocking)

    def stream_is_capturing(self, handle):
        return 0

    def stream_synchronize(self, handle):
        stream = self.find(handle)
        if any(each.blocking and each.pending for each in self._of_device(stream.device)):
            self.submit(handle, lambda: None)  # which puts the default stream after them
        self.wait(stream)

    def stream_wait_event(self, handle, event):
        if (event := self._events[event]).stream:
            self.find(handle).wait_for(event.stream, event.position)

    def event_create_with_flags(self, flags):
        self._machine.ensure_context()
        handle = next(self._handles)
        self._events[handle] = Event(self._machine.get_device())
        return handle

    def event_destroy(self, handle):
        del self._events[handle]

    def event_record(self, handle, stream):
        event = self._events[handle]
        if event.device != self.find(stream).device:
            raise cuda_error(errors.INVALID_HANDLE, "the event is of another device")
        event.stream = self.submit(stream, lambda: setattr(event, "time", time.perf_counter()))
        event.position, event.polls = event.stream.submitted, 0

    def event_query(self, handle):
        event = self._events[handle]
        event.polls += 1
        if event.stream and event.polls > _POLLS:
            event.stream.run(event.position)
        return errors.NOT_READY if event.stream and event.stream.finished < event.position else 0

    def event_synchronize(self, handle):
        if (event := self._events[handle]).stream:
            self.wait(event.stream, event.position)

    def event_elapsed_time(self, start, end):
        if self.event_query(start) or self.event_query(end):
            raise cuda_error(errors.NOT_READY)
        return 1000 * (self._events[end].time - self._events[start].time)
