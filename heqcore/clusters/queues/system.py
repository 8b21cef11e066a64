"""What a sweep needs of a batch system. dask-jobqueue's class for the system writes the job's script."""

import enum
import math
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dask_jobqueue.core import Job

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


class Status(NamedTuple):
    """A job's phase, and the queue's own words for it."""

    phase: Phase
    words: str


GONE = Status(Phase.OVER, "no longer in the queue")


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

    def denies_job(self, pattern: str) -> bool:
        """Whether the queue knows no such job. It says so by ``pattern``, or by silence."""
        return bool(re.search(pattern, self.words)) or (self.code == 0 and not self.words)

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
    """A batch system, with the ``options`` and the ``gpus`` that a cluster file gives each job."""

    job_class: type[Job]
    # The keys of a cluster file that are for this system alone, and not for dask-jobqueue.
    own_keys: tuple[str, ...] = ()
    # The walltimes that the system takes as they are.
    native_walltime: str
    # The forms of a job's id in the answer to its submission, to which sites add lines of their own.
    job_ids: tuple[str, ...]

    def __init__(self, options: dict[str, Any], gpus: int = 0) -> None:
        self.options, self.gpus = options, gpus
        if "walltime" in options:
            text = str(options["walltime"]).strip()
            is_native = re.fullmatch(self.native_walltime, text)
            options["walltime"] = text if is_native else self.format_walltime(_seconds(text))

    def format_walltime(self, seconds: int) -> str:
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    def status(self, job_id: str) -> Status:
        raise NotImplementedError

    def nodes(self) -> list[str]:
        """The host names of the machines that run jobs, or none if the system does not say."""
        raise NotImplementedError

    def job(self, scheduler: str = "tcp://scheduler", name: str = "trial", **changes: Any) -> Job:
        keywords = {key: value for key, value in self.options.items() if key not in self.own_keys}
        return self.job_class(scheduler, name=name, **(keywords | changes))

    def needed_directives(self, job: Job) -> dict[str, str]:
        """Those that dask-jobqueue leaves out, each with the pattern of a user's own that replaces it."""
        return {}

    def complete_options(self) -> None:
        """Add what else a job needs. This may ask the queue about its set-up."""
        job = self.job()
        added = [
            directive
            for directive, pattern in self.needed_directives(job).items()
            if not re.search(pattern, job.job_header)
            and not any(skip in directive for skip in job.job_directives_skip)
        ]
        self.options["job_extra_directives"] = [*added, *self.options.get("job_extra_directives", [])]

    def submit(self, job: Job) -> str:
        """Return the job's id."""
        command = str(job.submit_command)
        with job.job_file() as script:
            if getattr(job, "use_stdin", False):
                answer = call(command, stdin=Path(script).read_bytes(), seconds=_SUBMISSION_SECONDS)
            else:
                answer = call(command, script, seconds=_SUBMISSION_SECONDS)
        # Failing those, a line that is a number, or the only number. Any other might be another job's.
        for form in (*self.job_ids, r"^(\d+) *$", r"\A\D*(\d+)\D*\Z"):
            if answer.code == 0 and (found := re.search(form, answer.out, re.MULTILINE)):
                return found[1]
        raise RefusedError(answer)

    def cancel(self, job_id: str) -> None:
        """The answer does not matter: the job may be over, and one that is not ends with the scheduler."""
        call(str(self.job_class.cancel_command), job_id)


def shell_directive(job: Job) -> dict[str, str]:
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
