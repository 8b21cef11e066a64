"""Handing runs to workers, longest first, until each has an outcome."""

import contextlib
import heapq
import queue
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from heqcore.clusters.notices import Notices, show_notice
from heqcore.clusters.pool import Pool, Workload
from heqcore.errors import HeqError, InputError
from heqcore.runs.forecast import Forecast, duration
from heqcore.stores import StoreState
from heqcore.sweeps.plan import Run
from heqcore.sweeps.progress import Meter, sweep_bar
from heqcore.sweeps.store import RunStore
from heqcore.versions import this_release

if TYPE_CHECKING:
    from distributed import Client, Future

_TEND_SECONDS = 0.1
_RETRY_SECONDS = 0.5
# dask gives up on a task after four of its workers have died.
_FRUITLESS_ROUNDS = 2
# A run reports after each step, once a second at most.
_NO_NEWS_SECONDS = 120
# A worker that dask has dropped may keep its run's lock for a moment, to write a checkpoint.
_LOCKED_SECONDS = 5
_MOST_RUN_NOTICES = 4


def dispatch(
    runs: Sequence[Run],
    store: RunStore,
    pool: Pool,
    options: Mapping[str, Any],
    relatives: Mapping[str, list[Path]],
    progress: bool | None,
) -> dict[str, StoreState]:
    """Compute ``runs``, starting them in their order. ``options`` go to ``run_into``.

    Each run ends as completed, diverged or failed.
    """
    from heqcore.sweeps.task import Site

    files = tuple({file for run in runs for file in run.spec.input_files})
    site = Site(store, store.identity(), files, this_release())
    work = Workload([run.memory_bytes for run in runs], store.folder, site.fault)
    meter = Meter({run.key: run.cost for run in runs})
    with sweep_bar(meter, progress) as show, pool.open(work) as client:
        return _Dispatcher(runs, store, client, options, relatives, meter).finish(pool, show)


class _Dispatcher:
    """Submits only as many runs as there are workers, so that the order holds and memory stays flat."""

    def __init__(
        self,
        runs: Sequence[Run],
        store: RunStore,
        client: "Client",
        options: Mapping[str, Any],
        relatives: Mapping[str, list[Path]],
        meter: Meter,
    ) -> None:
        self.runs, self.store, self.client = runs, store, client
        self.options, self.relatives, self.meter = options, relatives, meter
        self.identity, self.topic = store.identity(), f"heq-{uuid.uuid4().hex}"
        # Runs go by their rank. These two are heaps, the second by when to try again.
        self.waiting = list(range(len(runs)))
        self.resting: list[tuple[float, int]] = []
        self.submitted: dict[Future, int] = {}
        # From dask's threads come finished futures, and the events of `carry_out`.
        self.news: queue.SimpleQueue[Future | dict[str, Any]] = queue.SimpleQueue()
        self.reported: dict[str, StoreState] = {}
        self.losses: dict[str, tuple[float, int]] = {}
        self.states: dict[str, StoreState] = {}
        self.notices, self.last_news = Notices(), monotonic()
        self.forecast = Forecast(1.0)
        self.labels = {run.key: run.label for run in runs}
        self.run_notices: set[str] = set()
        self.locked_since: dict[str, float] = {}

    def finish(self, pool: Pool, show: Callable[[], None]) -> dict[str, StoreState]:
        self.client.subscribe_topic(self.topic, lambda event: self.news.put(event[1]))
        room, next_tending = 0, 0.0
        try:
            while unfinished := len(self.runs) - len(self.states):
                if monotonic() > next_tending:
                    room, next_tending = self._tend(pool, unfinished), monotonic() + _TEND_SECONDS
                    self._mind_silence()
                    self._mind_length()
                    show()
                while self.resting and self.resting[0][0] < monotonic():
                    heapq.heappush(self.waiting, heapq.heappop(self.resting)[1])
                while self.waiting and len(self.submitted) < room:
                    self._submit(heapq.heappop(self.waiting))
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

    def _mind_silence(self) -> None:
        """Whatever the cause: runs are with the workers, and nothing is heard of them."""
        if not self.submitted:
            self.last_news = monotonic()
        elif (seconds := monotonic() - self.last_news) > _NO_NEWS_SECONDS:
            self.notices.tell(
                f"no run has finished a step for {seconds / 60:.0f} min; unless a step takes that long, "
                "the workers are stopped, gone or busy with other work"
            )

    def _mind_length(self) -> None:
        """A single run speaks for itself, but many short ones may add up to a long wait."""
        if self.meter.finished and (left := self.forecast.seconds_left(self.meter.fraction)):
            show_notice(
                f"at its present pace this sweep needs about {duration(left)} more: "
                f"{self.meter.finished:,} of {len(self.runs):,} runs are done"
            )

    def _submit(self, rank: int) -> None:
        from heqcore.sweeps.task import Site, carry_out

        run = self.runs[rank]
        # A file that lists many values has as many line numbers, which need not travel with each run.
        spec = replace(run.spec, document=replace(run.spec.document, lines={}))
        site = Site(self.store, self.identity, tuple(spec.input_files), this_release())
        options = {**self.options, "earlier": self.relatives.get(run.spec.family, [])}
        future = self.client.submit(
            carry_out,
            *(spec, run.key, site, options, self.topic),
            key=f"heq-{uuid.uuid4().hex}",
            priority=-rank,
        )
        self.submitted[future] = rank
        future.add_done_callback(self.news.put)

    def _take(self, news: "Future | dict[str, Any]") -> None:
        self.last_news = monotonic()
        if not isinstance(news, dict):
            return self._settle(news)
        if "notice" in news:
            self._pass_on(news["key"], news["notice"])
        self._mind_lock(news["key"], news.get("state", {}).get("state") == "running")
        if "fraction" in news:
            self.meter.note(news["key"], news["fraction"])
        elif "state" in news:
            self.reported[news["key"]] = StoreState(**news["state"])
        elif "fault" in news:
            raise InputError(news["fault"])
        elif "disk" in news:
            raise HeqError(news["disk"])

    def _pass_on(self, key: str, notice: str) -> None:
        """Show the first few of the runs' notices."""
        text = f"{self.labels[key]}: {notice}"
        if text not in self.run_notices and len(self.run_notices) <= _MOST_RUN_NOTICES:
            self.run_notices.add(text)
            within = len(self.run_notices) <= _MOST_RUN_NOTICES
            show_notice(text if within else "further notices of runs are not shown")

    def _mind_lock(self, key: str, locked: bool) -> None:
        now = monotonic()
        if not locked:
            self.locked_since.pop(key, None)
        elif now >= self.locked_since.setdefault(key, now) + _LOCKED_SECONDS:
            self.notices.tell(
                f"waiting for {len(self.locked_since):,} of the runs, which another command or a stopped "
                f"worker holds; `heq status {self.store.folder}` lists them"
            )

    def _settle(self, future: "Future") -> None:
        rank = self.submitted.pop(future)
        key = self.runs[rank].key
        state = self._outcome(future, key)
        future.release()
        if state.state == "failed":
            self.store.note_failure(key, state.message)
        elif not state.finished:  # Another command has the run, or its worker was told to end.
            heapq.heappush(self.resting, (monotonic() + _RETRY_SECONDS, rank))
            return
        self.states[key] = state
        self.meter.finish(key)

    def _outcome(self, future: "Future", key: str) -> StoreState:
        from distributed import KilledWorker

        if future.status != "error":
            # With no report, another attempt does no harm: it finds what this one has done.
            return self.reported.pop(key, StoreState("interrupted"))
        if isinstance(error := future.exception(), KilledWorker):
            return self._after_losses(key)
        raise HeqError(f"the workers cannot run heqcore: {type(error).__name__}: {error}") from error

    def _after_losses(self, key: str) -> StoreState:
        """Try again for as long as the checkpoints move on: an expired walltime is not the run's fault."""
        state = self.store.state(key)
        reached, rounds = self.losses.get(key, (0.0, 0))
        rounds = 0 if state.t != reached else rounds + 1
        self.losses[key] = state.t, rounds
        if rounds < _FRUITLESS_ROUNDS or state.finished:
            return state if state.finished else StoreState("interrupted")
        return StoreState(
            "failed",
            message=f"its worker died again and again with no progress beyond t = {state.t:g}; "
            "it may need more memory, or a longer walltime",
        )
