"""The program that a local worker or a batch job runs.

It is a dask worker that writes a checkpoint before it ends, and that ends with its scheduler.
In a job of several workers, the first process only starts them, and replaces those that die.
"""

import argparse
import asyncio
import contextlib
import functools
import gc
import itertools
import json
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NoReturn

import dask
from distributed import Worker
from distributed.comm import get_address_host, get_address_host_port
from distributed.utils import get_ip

from heqcore.clusters.credentials import WithoutWebServer, mutual_tls, read_credentials
from heqcore.clusters.pool import COMPUTING, LEAVING, MOST_FALSE_STARTS, QUIET_DASK, SCRATCH_PREFIX, own_gpu
from heqcore.runs.interrupts import QUEUE_SIGNALS

# Slurm kills a job 30 s after its SIGTERM.
_CHECKPOINT_SECONDS = 25
_CANNOT_SERVE = 1
# The first thread to leave gives the exit status.
_DEPARTURE = threading.Lock()
# A worker ends by os._exit, which calls no other handlers.
_AT_DEPARTURE = contextlib.ExitStack()


class SweepWorker(WithoutWebServer, Worker):
    pass


def main() -> None:
    # dask-jobqueue also passes the threads and the memory; the command has taken both into account.
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument(
        "scheduler",
        help="An address, or - to read it and the credentials from stdin, and end when that closes.",
    )
    parser.add_argument("--credentials", type=Path, dest="credentials_file")
    parser.set_defaults(credentials=None)
    parser.add_argument("--name", required=True)
    parser.add_argument("--nworkers", type=int, default=1)
    parser.add_argument("--gpus", action="store_true", help="Give each worker one of the job's GPUs.")
    parser.add_argument("--death-timeout", default="60")
    parser.add_argument("--local-directory")
    parser.add_argument("--interface")
    options, _ = parser.parse_known_args()

    for number in (*QUEUE_SIGNALS, signal.SIGINT):  # LSF's bkill begins with SIGINT.
        # Local workers leave Ctrl-C to their command.
        if number != signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, functools.partial(_heed_signal, logged=options.scheduler != "-"))
    if options.scheduler == "-":
        if introduction := sys.stdin.readline():
            options.scheduler, options.credentials = json.loads(introduction)
            _work(options, 0, parent=sys.stdin.fileno())
    elif options.nworkers == 1:
        _work(options, 0, parent=None)
    else:
        _supervise(options)


def _heed_signal(number: int, frame: object, logged: bool) -> None:
    LEAVING.set()
    if logged:
        # The signal may have interrupted a write to sys.stderr, or the disk may be full.
        with contextlib.suppress(OSError):
            os.write(2, f"ending on {signal.Signals(number).name}\n".encode())


def _supervise(options: argparse.Namespace) -> None:
    """Keep ``nworkers`` workers going. A job ends with this process, so it outlasts them all."""
    reading, writing = os.pipe()
    numbers = itertools.count()
    children: dict[int, int] = {}  # The slot of each process, which its replacement takes over.
    vacancies, failures = list(range(options.nworkers)), 0
    while (children or vacancies) and not LEAVING.is_set():
        for slot, number in zip(vacancies, numbers, strict=False):
            if not (child := os.fork()):
                os.close(writing)
                os.environ.update(own_gpu(slot) if options.gpus else {})
                _work(options, number, parent=reading)
            children[child] = slot
        time.sleep(0.2)
        vacancies = []
        for child in list(children):
            ended, status = os.waitpid(child, os.WNOHANG)
            if not ended:
                continue
            slot = children.pop(child)
            code = os.waitstatus_to_exitcode(status)
            failures += code == _CANNOT_SERVE
            if failures < MOST_FALSE_STARTS and not LEAVING.is_set() and _listens(options.scheduler):
                cause = f"signal {-code}" if code < 0 else f"status {code}"
                print(f"a worker ended with {cause}, and is replaced", file=sys.stderr, flush=True)
                vacancies.append(slot)
    os.close(writing)
    for child in children:
        os.waitpid(child, 0)
    sys.exit(_CANNOT_SERVE if failures else 0)


def _listens(scheduler: str) -> bool:
    with contextlib.suppress(OSError), socket.create_connection(get_address_host_port(scheduler), timeout=10):
        return True
    return False


def _work(options: argparse.Namespace, number: int, parent: int | None) -> NoReturn:
    """Be a worker until a signal comes, the scheduler goes, or the pipe ``parent`` closes."""
    if parent is not None:
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    threading.Thread(target=_leave_when_told, daemon=True).start()
    gc.freeze()  # Searching the libraries' objects again and again would add a tenth to a short run.
    try:
        with dask.config.set(QUIET_DASK):
            asyncio.run(_serve(options, f"{options.name}/{number}"))
    except Exception as error:
        cause = error.__cause__ or error
        print(
            f"worker {options.name} cannot serve {options.scheduler}: {cause!r}", file=sys.stderr, flush=True
        )
        _leave(_CANNOT_SERVE)
    _leave(0)


async def _serve(options: argparse.Namespace, name: str) -> None:
    credentials = options.credentials or read_credentials(options.credentials_file)
    if parent := options.local_directory or dask.config.get("temporary-directory"):
        Path(parent).mkdir(parents=True, exist_ok=True)
    scratch = tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=parent)
    _AT_DEPARTURE.callback(shutil.rmtree, scratch, ignore_errors=True)
    worker = await SweepWorker(
        options.scheduler,
        protocol="tls",
        security=mutual_tls(credentials),
        name=name,
        nthreads=1,
        # Nothing can be spilled, so a worker that paused at a limit would wait for ever.
        memory_limit=0,
        host=None if options.interface else get_ip(get_address_host(options.scheduler)),
        interface=options.interface,
        dashboard=False,
        death_timeout=options.death_timeout,
        local_directory=scratch,
    )
    await worker.finished()


def _follow(parent: int) -> None:
    """The pipe closes however the parent ends, kill -9 included."""
    while os.read(parent, 1):
        pass
    LEAVING.set()


def _leave_when_told() -> None:
    LEAVING.wait()
    _leave(0)


def _leave(status: int) -> NoReturn:
    """End this process once its run has a checkpoint."""
    with _DEPARTURE:
        LEAVING.set()
        deadline = time.monotonic() + _CHECKPOINT_SECONDS
        while COMPUTING and time.monotonic() < deadline:
            time.sleep(0.01)
        _AT_DEPARTURE.close()
        os._exit(status)


if __name__ == "__main__":
    main()
