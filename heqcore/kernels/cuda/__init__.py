"""An NVIDIA GPU as a device: the same kernels as PTX, and cuFFT's transforms."""

from heqcore.kernels.cuda.device import Cuda, card_bytes
from heqcore.kernels.cuda.driver import count_gpus

__all__ = ["Cuda", "card_bytes", "count_gpus"]
