"""Running the parts of one pass at the same time, on threads that stay awake between passes.

A pass takes from a tenth of a millisecond up, and a core that has gone to sleep can take longer than
that to wake, above all in a virtual machine. So a thread polls for a while before it blocks. The
polling only saves time: a queue and a lock see to it that each part runs once.
"""

import ctypes
import os
import struct
import threading
import time
import weakref
from functools import partial
from queue import SimpleQueue
from typing import Any

from heqcore.kernels.cpu.machine import assemble
from heqcore.kernels.device import Operation

# In nanoseconds: how long to poll, and how often to offer the core to other work meanwhile.
_PATIENCE, _TURN = 50_000_000, 100_000
# Whoever finds the GIL taken goes to sleep, so a thread gives the one before it this long to release it.
_COURTESY = 4_000

_POLL = f"""
define internal i64 @now(ptr %clock, i32 %kind) {{
  %time = alloca [2 x i64]
  call i32 %clock(i32 %kind, ptr %time)
  %fraction = getelementptr i64, ptr %time, i64 1
  %seconds = load i64, ptr %time
  %nanoseconds = load i64, ptr %fraction
  %whole = mul i64 %seconds, 1000000000
  %sum = add i64 %whole, %nanoseconds
  ret i64 %sum
}}

define void @loop(ptr %counts, ptr %constants) {{
entry:
  %all = load {{ptr, ptr, i64, i32, i8}}, ptr %constants, align 1
  %clock = extractvalue {{ptr, ptr, i64, i32, i8}} %all, 0
  %yield = extractvalue {{ptr, ptr, i64, i32, i8}} %all, 1
  %delay = extractvalue {{ptr, ptr, i64, i32, i8}} %all, 2
  %kind = extractvalue {{ptr, ptr, i64, i32, i8}} %all, 3
  %byte = extractvalue {{ptr, ptr, i64, i32, i8}} %all, 4
  %wanted = trunc i8 %byte to i1
  %second = getelementptr i64, ptr %counts, i64 1
  %start = call i64 @now(ptr %clock, i32 %kind)
  br label %poll
poll:
  %turn = phi i64 [{_TURN}, %entry], [%turn, %wait], [%next, %offer]
  %offered = load volatile i64, ptr %counts
  %finished = load volatile i64, ptr %second
  %busy = icmp ne i64 %offered, %finished
  %time = call i64 @now(ptr %clock, i32 %kind)
  %waited = sub i64 %time, %start
  %ready = icmp eq i1 %busy, %wanted
  br i1 %ready, label %linger, label %wait
wait:
  %early = icmp ult i64 %waited, %turn
  br i1 %early, label %poll, label %offer
offer:
  call i32 %yield()
  %next = add i64 %waited, {_TURN}
  %patient = icmp ult i64 %waited, {_PATIENCE}
  br i1 %patient, label %poll, label %end
linger:
  %later = call i64 @now(ptr %clock, i32 %kind)
  %lingered = sub i64 %later, %time
  %soon = icmp ult i64 %lingered, %delay
  br i1 %soon, label %linger, label %end
end:
  ret void
}}
"""


def _bind_poll(counts: Any, busy: bool, delay: int) -> Operation:
    """Waits without the GIL until the two ``counts`` differ (``busy``) or agree, and ``delay`` longer."""
    if os.name != "posix":
        return lambda: None
    library = ctypes.CDLL(None)
    calls = (ctypes.cast(library[name], ctypes.c_void_p).value for name in ("clock_gettime", "sched_yield"))
    return partial(assemble(_POLL), counts, struct.pack("PPqi?", *calls, delay, time.CLOCK_MONOTONIC, busy))


class _Job:
    """A part, which the first thread to take the lock runs."""

    def __init__(self, part: Operation) -> None:
        self.part: Operation | None = part
        self.lock = threading.Lock()
        self.error: Exception | None = None

    def run(self, blocking: bool) -> bool:
        """Whether the part is done with, by this thread or another."""
        if not self.lock.acquire(blocking):
            return False
        try:
            part, self.part = self.part, None
            if part:
                part()
        except Exception as error:
            self.error = error
        finally:
            self.lock.release()
        return True


class _Helper:
    """A thread, which ends with this object."""

    def __init__(self, rank: int) -> None:
        memory = ctypes.create_string_buffer(16)
        self._counts = counts = memoryview(memory).cast("B").cast("q")  # Of jobs offered and finished.
        self._inbox: SimpleQueue[_Job | None] = SimpleQueue()
        self.await_idle = _bind_poll(memory, False, _COURTESY)
        inbox, await_job = self._inbox, _bind_poll(memory, True, rank * _COURTESY)

        def serve() -> None:
            while job := inbox.get():
                job.run(blocking=False)
                counts[1] += 1
                if inbox.empty():
                    await_job()

        def stop() -> None:
            inbox.put(None)
            counts[0] += 1
            thread.join()

        thread = threading.Thread(target=serve, name=f"heqcore-{rank}", daemon=True)
        thread.start()
        weakref.finalize(self, stop)

    def offer(self, part: Operation) -> _Job:
        self._inbox.put(job := _Job(part))
        self._counts[0] += 1
        return job


_teams = threading.local()
if hasattr(os, "register_at_fork"):  # Threads do not survive a fork.
    os.register_at_fork(after_in_child=lambda: vars(_teams).clear())


def together(first: Operation, *others: Operation) -> None:
    """Run operations that release the GIL, each on a thread of its own if that thread is free in time."""
    helpers = vars(_teams).setdefault("helpers", [])
    while len(helpers) < len(others):
        helpers.append(_Helper(len(helpers) + 1))
    jobs = list(map(_Helper.offer, helpers, others))
    try:
        first()
    finally:  # No thread may go on writing to arrays that the caller is about to free.
        for helper, job in zip(helpers, jobs, strict=False):
            if not job.run(blocking=False):
                helper.await_idle()
                job.run(blocking=True)
    for job in jobs:
        if job.error:
            raise job.error
