"""What a sweep needs of a batch system. dask-jobqueue's class for the system writes the job's script."""

import enum
import math
import os
import re
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heqcore.clusters.notices import one_line
from heqcore.errors import HeqError, InputError

_ANSWER_SECONDS = 20
_SUBMISSION_SECONDS = 60
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")
_AMOUNT = re.compile(r"(\d+(?:\.\d+)?) *(d|h|m|s)(?:ays?|ours?|in(?:ute)?s?|ec(?:ond)?s?)? *")
_UNIT_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
# Variables by which users narrow what the queues' commands show or cancel.
_FILTERS = ("SQUEUE_", "SCANCEL_", "SINFO_", "PBS_QSTAT_")


class Phase(enum.Enum):
    WAITING = enum.auto()  # In line, held or suspended: it may yet run.
    RUNNING = enum.auto()
    OVER = enum.auto()  # Ended, or set aside after an error: another job may do better.
    IMPOSSIBLE = enum.auto()  # It asks for what the queue never gives, and so would another.
    UNKNOWN = enum.auto()


@dataclass(frozen=True)
class JobId:
    """A job's ``name`` in the queue, and its ``cluster`` if the system gives that apart from the name."""

    name: str
    cluster: str | None = None

    def __str__(self) -> str:
        return f"{self.name} on cluster {self.cluster}" if self.cluster else self.name


@dataclass(frozen=True)
class Status:
    """A job's phase, and the queue's own words for it."""

    phase: Phase
    words: str


@dataclass(frozen=True)
class Answer:
    """What a command printed. Its ``code`` is None if it ran out of time."""

    command: str
    code: int | None
    out: str
    err: str

    @property
    def words(self) -> str:
        return one_line(f"{self.out} {self.err}")

    def not_understood(self) -> Status:
        return Status(Phase.UNKNOWN, f"{self.command}: {self.words[:300] or f'exit status {self.code}'}")


class RefusedError(HeqError):
    """A job was not submitted. ``busy`` says that the queue gave no answer in time."""

    def __init__(self, answer: Answer) -> None:
        words = answer.words or f"exit status {answer.code}"
        super().__init__(f"cannot submit a job with {answer.command}: {words}")
        self.busy = answer.code is None


def call(*command: str, stdin: bytes = b"", seconds: float = _ANSWER_SECONDS) -> Answer:
    """Run one of a queue's commands. Some of them would try for ever to reach a server that is down."""
    code: int | None
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_FILTERS)}
    try:
        done = subprocess.run(
            command, input=stdin, capture_output=True, timeout=seconds, env=environment, check=False
        )
        code, out, err = done.returncode, done.stdout, done.stderr
    except subprocess.TimeoutExpired as late:
        code, out, err = None, late.stdout or b"", (late.stderr or b"") + b" (no answer in %d s)" % seconds
    except OSError as error:
        return Answer(command[0], 127, "", f"it cannot be run: {error.strerror}")
    return Answer(command[0], code, out.decode(errors="replace"), err.decode(errors="replace"))


class System:
    """A ``job`` here is an object of dask-jobqueue's class, which has the name ``job_class``."""

    job_class: str
    # The keys of a cluster file that are for this system alone, and not for dask-jobqueue.
    own_keys: tuple[str, ...] = ()
    # The walltimes that the system takes as they are.
    native_walltime: str
    # The forms of a job's id in the answer to its submission, to which sites add lines of their own.
    # Their groups are the fields of JobId.
    job_ids: tuple[str, ...]

    def status(self, job_id: JobId) -> Status:
        raise NotImplementedError

    def nodes(self) -> list[str]:
        """The host names of the machines that run jobs, or none if the system does not say."""
        raise NotImplementedError

    def complete(self, job: Any, options: dict[str, Any]) -> dict[str, Any]:
        """A cluster file's ``options``, with what the ``job`` that they make leaves out."""
        return options

    def walltime(self, given: object) -> str:
        if re.fullmatch(self.native_walltime, text := str(given).strip()):
            return text
        return self.format_walltime(_seconds(text))

    def format_walltime(self, seconds: int) -> str:
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    def submit(self, job: Any) -> JobId:
        command = shlex.split(job.submit_command)
        with job.job_file() as script:
            if getattr(job, "use_stdin", False):
                answer = call(*command, stdin=Path(script).read_bytes(), seconds=_SUBMISSION_SECONDS)
            else:
                answer = call(*command, script, seconds=_SUBMISSION_SECONDS)
        # Failing those, a line that is a number, or the only number. Any other might be another job's.
        forms = (*self.job_ids, r"^(\d+) *$", r"\A\D*(\d+)\D*\Z")
        found = next(filter(None, (re.search(form, answer.out, re.MULTILINE) for form in forms)), None)
        if answer.code != 0 or not found:
            raise RefusedError(answer)
        return JobId(*found.groups())

    def cancel(self, job: Any, job_id: JobId) -> None:
        """The answer does not matter: the job may be over, and one that is not ends with the scheduler."""
        call(*shlex.split(job.cancel_command), *self.arguments_for(job_id))

    def arguments_for(self, job_id: JobId) -> list[str]:
        """What ends a command about this job."""
        return [job_id.name]


def with_directives(job: Any, options: dict[str, Any], needed: dict[str, str]) -> dict[str, Any]:
    """Add each directive of ``needed``, unless the job skips it or has one that matches its pattern."""
    added = [
        directive
        for directive, pattern in needed.items()
        if not re.search(pattern, job.job_header)
        and not any(skip in directive for skip in job.job_directives_skip)
    ]
    return options | {"job_extra_directives": [*added, *options.get("job_extra_directives", [])]}


def shell_directive(job: Any) -> dict[str, str]:
    """PBS and SGE may ignore a script's first line, and give it to the user's or the queue's shell."""
    program = (job.shebang.removeprefix("#!").split() or ["env"])[0]
    return {f"-S {'/bin/bash' if Path(program).name == 'env' else program}": r"\s-S\s"}


def _seconds(text: str) -> int:
    """The length of a walltime such as 02:00:00, 1-12:00:00 or 1h30m."""
    seconds = 0.0
    # With neither days nor all three parts, a clock's meaning depends on the system.
    if (clock := _CLOCK.fullmatch(text)) and (clock[1] or clock[4]):
        parts = zip(clock.groups("0"), _UNIT_SECONDS.values(), strict=True)
        seconds = sum(int(count) * unit for count, unit in parts)
    elif not _AMOUNT.sub("", text.lower()):
        seconds = sum(float(count) * _UNIT_SECONDS[unit] for count, unit in _AMOUNT.findall(text.lower()))
    if not seconds:
        raise InputError("expected a time such as 02:00:00, 1-12:00:00 or 90min", "walltime")
    return math.ceil(seconds)
