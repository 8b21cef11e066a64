"""Handing runs to workers, longest first, until each has an outcome."""

import contextlib
import heapq
import queue
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING, Any

from heqcore.clusters.pool import Pool, Workload
from heqcore.errors import HeqError, InputError
from heqcore.stores import StoreState
from heqcore.sweeps.plan import Run
from heqcore.sweeps.progress import Progress
from heqcore.sweeps.store import RunStore
from heqcore.versions import this_release

if TYPE_CHECKING:
    from distributed import Client, Future

    from heqcore.sweeps.task import Site

# Gives the options of `run_into` for a run.
Options = Callable[[Run], dict[str, Any]]

_TEND_SECONDS = 0.1
_RETRY_SECONDS = 0.5
# dask gives up on a task after four of its workers have died.
_FRUITLESS_ROUNDS = 2


def dispatch(
    runs: Sequence[Run], store: RunStore, pool: Pool, options: Options, show: bool | None
) -> dict[str, StoreState]:
    """Compute ``runs``, starting them in their order, until each has completed, diverged or failed."""
    from heqcore.sweeps.task import Site

    files = tuple({file for run in runs for file in run.spec.input_files})
    site = Site(store, store.identity(), files, this_release(), pool.device)
    work = Workload([run.memory_bytes for run in runs], store.folder, site.fault)
    progress = Progress(runs, store.folder)
    with progress.bar(show) as redraw, pool.open(work) as client:
        return _Dispatcher(runs, site, client, options, progress).finish(pool, redraw)


class _Dispatcher:
    """Submits only as many batches as there are workers, so that the order holds and memory stays flat."""

    def __init__(
        self, runs: Sequence[Run], site: "Site", client: "Client", options: Options, progress: Progress
    ) -> None:
        self.runs, self.site, self.client = runs, site, client
        self.options, self.progress = options, progress
        self.topic = f"heq-{uuid.uuid4().hex}"
        # Runs go by their rank. Those that wait are a heap, and those that rest have a time to try again.
        self.waiting = list(range(len(runs)))
        self.resting: deque[tuple[float, int]] = deque()
        self.submitted: dict[Future, list[int]] = {}
        # A batch has one run, until the runs have proved short. Those of a lost batch always go alone.
        self.batch_size = 1
        self.suspects: set[int] = set()
        # From dask's threads come finished futures, and the events of `carry_out`.
        self.news: queue.SimpleQueue[Future | dict[str, Any]] = queue.SimpleQueue()
        self.reported: dict[str, tuple[StoreState, float]] = {}
        self.losses: dict[str, tuple[float, int]] = {}
        self.states: dict[str, StoreState] = {}

    def finish(self, pool: Pool, redraw: Callable[[], None]) -> dict[str, StoreState]:
        self.client.subscribe_topic(self.topic, lambda event: list(map(self.news.put, event[1])))
        room, next_tending = 0, 0.0
        try:
            while unfinished := len(self.runs) - len(self.states):
                if monotonic() > next_tending:
                    room, next_tending = self._tend(pool, unfinished), monotonic() + _TEND_SECONDS
                    self.progress.tell_of_delays(expects_news=bool(self.submitted))
                    redraw()
                while self.resting and self.resting[0][0] < monotonic():
                    heapq.heappush(self.waiting, self.resting.popleft()[1])
                while self.waiting and len(self.submitted) < room:
                    self._submit(self._next_batch(room))
                with contextlib.suppress(queue.Empty):
                    self._take(self.news.get(timeout=_TEND_SECONDS))
        finally:
            for future in self.submitted:
                future.release()
            if self.client.status == "running":
                self.client.unsubscribe_topic(self.topic)
        return self.states

    def _tend(self, pool: Pool, unfinished: int) -> int:
        from distributed.comm import CommClosedError

        with contextlib.suppress(CommClosedError):
            if self.client.status == "running":
                return pool.tend(unfinished)
        raise HeqError("the connection to the dask scheduler is lost; the same command resumes")

    def _next_batch(self, room: int) -> list[int]:
        ranks = [heapq.heappop(self.waiting)]
        size = min(self.batch_size, len(self.waiting) // room)
        while len(ranks) < size and not self.suspects & {ranks[0], self.waiting[0]}:
            ranks.append(heapq.heappop(self.waiting))
        return ranks

    def _submit(self, ranks: list[int]) -> None:
        from distributed.protocol import pickle

        from heqcore.sweeps.task import Job, carry_out

        jobs = []
        for run in (self.runs[rank] for rank in ranks):
            # A file that lists many values has as many line numbers, which need not travel with each run.
            spec = replace(run.spec, document=replace(run.spec.document, lines={}))
            jobs.append(Job(spec, run.key, self.options(run)))
        site = replace(self.site, files=tuple({file for job in jobs for file in job.spec.input_files}))
        # As bytes, the jobs are not searched and packed again by the client and by the scheduler.
        arguments = pickle.dumps(jobs), site, self.topic
        future = self.client.submit(carry_out, *arguments, key=f"heq-{uuid.uuid4().hex}", priority=-ranks[0])
        self.submitted[future] = ranks
        future.add_done_callback(self.news.put)

    def _take(self, news: "Future | dict[str, Any]") -> None:
        self.progress.last_news = monotonic()
        if not isinstance(news, dict):
            return self._settle(news)
        key = news["key"]
        self.progress.note_lock(key, news.get("state", {}).get("state") == "running")
        match news:
            case {"fraction": fraction}:
                self.progress.advance(key, fraction)
            case {"notice": notice}:
                self.progress.pass_on(key, notice)
            case {"state": state, "seconds": seconds}:
                self.reported[key] = StoreState(**state), seconds
            case {"fault": fault}:
                raise InputError(fault)
            case {"disk": message}:
                raise HeqError(message)

    def _settle(self, future: "Future") -> None:
        from heqcore.sweeps.task import BATCH_SECONDS

        ranks, lost = self.submitted.pop(future), self._was_lost(future)
        future.release()
        seconds = []
        for rank in ranks:
            key = self.runs[rank].key
            if key in self.reported and not lost:
                state, taken = self.reported.pop(key)
                seconds.append(taken)
                self._conclude(rank, state)
            elif len(ranks) > 1:
                self.suspects |= {rank} if lost else set()
                heapq.heappush(self.waiting, rank)
            else:  # With no report, another attempt does no harm: it finds what this one has done.
                self._conclude(rank, self._after_losses(key) if lost else StoreState("interrupted"))
        fitting = int(0.8 * BATCH_SECONDS * len(seconds) / max(sum(seconds), 1e-6))
        self.batch_size = min(fitting, 4 * len(seconds))

    def _was_lost(self, future: "Future") -> bool:
        from distributed import KilledWorker

        if future.status == "error" and not isinstance(error := future.exception(), KilledWorker):
            raise HeqError(f"the workers cannot run heqcore: {type(error).__name__}: {error}") from error
        return future.status == "error"

    def _conclude(self, rank: int, state: StoreState) -> None:
        key = self.runs[rank].key
        if state.state == "failed":
            self.site.store.note_failure(key, state.message)
        elif not state.finished:  # Another command has the run, or its worker was told to end.
            self.resting.append((monotonic() + _RETRY_SECONDS, rank))
            return
        self.states[key] = state
        self.progress.finish(key)

    def _after_losses(self, key: str) -> StoreState:
        """Try again for as long as the checkpoints move on: an expired walltime is not the run's fault."""
        state = self.site.store.state(key)
        reached, rounds = self.losses.get(key, (0.0, 0))
        rounds = 0 if state.t != reached else rounds + 1
        self.losses[key] = state.t, rounds
        if state.finished:
            return state
        if rounds < _FRUITLESS_ROUNDS:
            return StoreState("interrupted")
        return StoreState(
            "failed",
            message=f"its worker died again and again with no progress beyond t = {state.t:g}; "
            "it may need more memory, or a longer walltime",
        )
