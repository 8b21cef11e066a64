"""A device whose arrays only the device itself can read, write or compute with.

It leaves the work to the processor, so a run takes the same steps on it as on that.
"""

import dataclasses

import numpy as np

from heqcore.kernels import Cpu, Device, Gather


class StrictArray:
    """It has a shape, a type and views. It has no arithmetic, and takes no assignment."""

    __hash__ = None
    __array_ufunc__ = None

    def __init__(self, memory):
        self._memory = memory
        for name in ("shape", "ndim", "size", "dtype", "itemsize", "strides"):
            setattr(self, name, getattr(memory, name))

    def _refuse(self, *_, **__):
        raise TypeError("an array of the device was used without the device")

    __array__ = __bool__ = __eq__ = __setitem__ = __deepcopy__ = _refuse

    def _viewing(self, view):
        if not isinstance(view, np.ndarray) or (view.size and not np.may_share_memory(view, self._memory)):
            self._refuse()
        return StrictArray(view)

    def __len__(self):
        return self.shape[0]

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index):
        return self._viewing(self._memory[index])

    def reshape(self, *shape):
        return self._viewing(self._memory.reshape(*shape))

    def view(self, dtype):
        return self._viewing(self._memory.view(dtype))

    def swapaxes(self, first, second):
        return self._viewing(self._memory.swapaxes(first, second))


def _opened(argument):
    if isinstance(argument, Gather):
        return Gather(_opened(argument.source), _opened(argument.indices), argument.stride)
    if isinstance(argument, np.ndarray):
        raise TypeError("an array of the host was given to the device")
    return argument._memory if isinstance(argument, StrictArray) else argument


@dataclasses.dataclass(frozen=True)
class Strict(Device):
    cpu: Cpu

    @property
    def threads(self):
        return self.cpu.threads

    @classmethod
    def with_threads(cls, threads):
        return cls(Cpu(threads))

    def for_points(self, points):
        return Strict(self.cpu.for_points(points))

    def flushing(self):
        return Strict(self.cpu.flushing())

    def rows(self, shape, length, dtype=np.float64):
        return StrictArray(self.cpu.rows(shape, length, dtype))

    def upload(self, array):
        return array if isinstance(array, StrictArray) else StrictArray(np.array(array, order="C"))

    def download(self, array):
        return self.cpu.download(array._memory.copy() if isinstance(array, StrictArray) else array)

    def take(self, array, places):
        return self.cpu.take(_opened(array), places)

    def add_at(self, out, places, values):
        self.cpu.add_at(_opened(out), places, values)

    def copy(self, out, source):
        self.cpu.copy(_opened(out), _opened(source))

    def map(self, function, out, *arguments):
        self.cpu.map(function, _opened(out), *map(_opened, arguments))

    def reduce(self, function, array):
        return self.cpu.reduce(function, _opened(array))

    def dot(self, *arrays):
        return self.cpu.dot(*map(_opened, arrays))

    def bind_kernel(self, loop, arrays, single):
        return self.cpu.bind_kernel(loop, list(map(_opened, arrays)), single)

    def bind_transform(self, name, forward, source, out, axes, scratch=None):
        return self.cpu.bind_transform(name, forward, _opened(source), _opened(out), axes, _opened(scratch))

    def bind_band(self, band, source, out, axis):
        return self.cpu.bind_band(band, _opened(source), _opened(out), axis)

    def chain(self, operations):
        return self.cpu.chain(operations)
