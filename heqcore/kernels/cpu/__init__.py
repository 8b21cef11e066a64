"""The processor as a device: vector loops and transforms that are compiled for it, shared among threads."""

from heqcore.kernels.cpu.device import HOST, Cpu

__all__ = ["HOST", "Cpu"]
