"""The names by which users choose a device."""

import re

from heqcore.errors import InputError
from heqcore.kernels.cpu import Cpu
from heqcore.kernels.device import Device


def gpu_index(name: str) -> int | None:
    """The card that a name asks for, or None for the processor.

    ``auto`` is the processor, until some runs have been seen to be right and faster on a real card.
    """
    if not (match := re.fullmatch(r"auto|cpu|(cuda)(?::([0-9]{1,4}))?", str(name).strip().lower())):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    return int(match[2] or 0) if match[1] else None


def choose_device(name: str, threads: int = 1) -> Device:
    """Raises, with the cause, if it cannot be used."""
    if (index := gpu_index(name)) is None:
        return Cpu(threads)
    from heqcore.kernels.cuda import Cuda

    return Cuda(index)
