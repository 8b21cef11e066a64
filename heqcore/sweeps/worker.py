"""The program that a local worker or a batch job runs.

It is a dask worker that writes a checkpoint before it ends, and that ends with its scheduler.
"""

import argparse
import asyncio
import os
import signal
import sys
import threading
import time

import dask
from distributed import Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

from heqcore.sweeps.pools import QUIET_DASK
from heqcore.sweeps.task import COMPUTING, LEAVING

# Slurm kills a job 30 s after its SIGTERM.
_CHECKPOINT_SECONDS = 25


def main() -> None:
    # dask-jobqueue also passes the threads and the memory; the command has taken both into account.
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("scheduler", help="An address, or - to read it from stdin and end when that closes.")
    parser.add_argument("--name", required=True)
    parser.add_argument("--nworkers", type=int, default=1)
    parser.add_argument("--death-timeout", default="60")
    parser.add_argument("--local-directory")
    parser.add_argument("--interface")
    options, _ = parser.parse_known_args()

    others: list[int] = []
    number = 0
    while number == 0 and len(others) + 1 < options.nworkers:
        if child := os.fork():
            others.append(child)
        else:
            number, others = len(others) + 1, []
    signal.signal(signal.SIGTERM, lambda *_: LEAVING.set())
    if options.scheduler == "-":
        if not (address := sys.stdin.readline().strip()):
            return
        options.scheduler = address
        threading.Thread(target=_follow_parent, daemon=True).start()
    threading.Thread(target=_leave_when_told, args=(others,)).start()
    try:
        with dask.config.set(QUIET_DASK):
            asyncio.run(_serve(options, f"{options.name}/{number}"))
    except Exception as error:
        print(
            f"worker {options.name} cannot serve {options.scheduler}: {error!r}", file=sys.stderr, flush=True
        )
    finally:
        LEAVING.set()


async def _serve(options: argparse.Namespace, name: str) -> None:
    worker = await Worker(
        options.scheduler,
        name=name,
        nthreads=1,
        # Nothing can be spilled, so a worker that paused at a limit would wait for ever.
        memory_limit=0,
        host=None if options.interface else get_ip(get_address_host(options.scheduler)),
        interface=options.interface,
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        death_timeout=options.death_timeout,
        local_directory=options.local_directory,
    )
    await worker.finished()


def _follow_parent() -> None:
    """The pipe closes however the command ends, kill -9 included."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    LEAVING.set()


def _leave_when_told(others: list[int]) -> None:
    LEAVING.wait()
    deadline = time.monotonic() + _CHECKPOINT_SECONDS
    while COMPUTING and time.monotonic() < deadline:
        time.sleep(0.01)
    # A batch job ends with its first process, so that one stays until the others have their checkpoints.
    for child in others:
        os.kill(child, signal.SIGTERM)
    for child in others:
        os.waitpid(child, 0)
    os._exit(0)


if __name__ == "__main__":
    main()
