"""A stand-in for the few functions of CuPy that heqcore calls, so that the processor executes all above them.

Each kernel is compiled to PTX and assembled by ptxas. What runs is the same LLVM text, thread by thread.
Like a card, the stand-in is unkind: work waits until the host asks for it, new and freed memory is NaN, and
cuFFT's plans keep only the promises of its manual.
"""

import ctypes
import functools
import gc
import importlib.resources
import os
import re
import subprocess
import weakref
from collections import deque
from types import SimpleNamespace

import numpy as np
import scipy.fft

from heqcore.errors import InputError
from heqcore.kernels.cache import cached
from heqcore.kernels.cpu.machine import assemble
from heqcore.kernels.cuda import driver, ptx

_compiled = ptx.compiled
_SOURCES = {}
# A thread only ever reads from higher ones, so they run from the last to the first. It leaves what it gives
# to each shuffle in a log, where the lower lanes of its warp find it.
_THREADS = """
@state = internal global [5 x i64] zeroinitializer
define internal i32 @word(i64 %index) {
  %at = getelementptr i64, ptr @state, i64 %index
  %value = load i32, ptr %at
  ret i32 %value
}
define internal void @set(i64 %index, i64 %value) {
  %at = getelementptr i64, ptr @state, i64 %index
  store i64 %value, ptr %at
  ret void
}
define internal i32 @nvvm.read.ptx.sreg.tid.x() { %v = call i32 @word(i64 1)  ret i32 %v }
define internal i32 @nvvm.read.ptx.sreg.ctaid.x() { %v = call i32 @word(i64 2)  ret i32 %v }
define internal i32 @nvvm.read.ptx.sreg.nctaid.x() { %v = call i32 @word(i64 3)  ret i32 %v }
define internal void @nvvm.barrier0() { ret void }
define internal i32 @nvvm.shfl.sync.down.i32(i32 %mask, i32 %own, i32 %reach, i32 %last) {
  %log = load ptr, ptr @state
  %count = call i32 @word(i64 4)
  %more = add i32 %count, 1
  %more64 = zext i32 %more to i64
  call void @set(i64 4, i64 %more64)
  %thread = call i32 @word(i64 1)
  %lane = and i32 %thread, 31
  %to = getelementptr [32 x i32], ptr %log, i32 %count, i32 %lane
  store i32 %own, ptr %to
  %far = add i32 %lane, %reach
  %beyond = icmp ugt i32 %far, %last
  %other = select i1 %beyond, i32 %lane, i32 %far
  %from = getelementptr [32 x i32], ptr %log, i32 %count, i32 %other
  %value = load i32, ptr %from
  ret i32 %value
}
define void @loop(ptr %launch, ptr %parameter) {
entry:
  %all = load {i64, i64, i64}, ptr %launch
  %log = extractvalue {i64, i64, i64} %all, 0
  %blocks = extractvalue {i64, i64, i64} %all, 1
  %threads = extractvalue {i64, i64, i64} %all, 2
  call void @set(i64 0, i64 %log)
  call void @set(i64 3, i64 %blocks)
  %total = mul i64 %blocks, %threads
  br label %next
next:
  %left = phi i64 [%total, %entry], [%index, %next]
  %index = sub i64 %left, 1
  %thread = urem i64 %index, %threads
  %block = udiv i64 %index, %threads
  call void @set(i64 1, i64 %thread)
  call void @set(i64 2, i64 %block)
  call void @set(i64 4, i64 0)
  call void @thread(ptr %parameter)
  %done = icmp eq i64 %index, 0
  br i1 %done, label %end, label %next
end:
  ret void
}
"""
_LOG = np.zeros((2**18, 32), np.int32)
_TYPES = {"C2C": "FF", "R2C": "fF", "C2R": "Ff", "Z2Z": "DD", "D2Z": "dD", "Z2D": "Dd"}


@functools.cache
def has_real_card():
    try:
        return driver.count_gpus() > 0
    except InputError:
        return False


def assembled(source):
    """Its PTX, which ptxas must take without a warning. The verdict is cached with the kernels."""
    code = _compiled(source)

    def verdict():
        program = importlib.resources.files("nvidia.cuda_nvcc") / "bin" / "ptxas"
        command = [program, "--gpu-name=sm_90", "--warning-as-error", "-o", os.devnull, "-"]
        done = subprocess.run(command, input=code, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return b"assembled"

    cached(f"ptxas\n{code.decode()}", verdict)
    _SOURCES[code] = source
    return code


def _at(address, dtype, shape, strides=None):
    interface = {"shape": shape, "typestr": np.dtype(dtype).str, "data": (address, False), "strides": strides}
    return np.asarray(SimpleNamespace(__array_interface__=interface | {"version": 3}))


class _Memory:
    def __init__(self, size):
        if CARD.used + size > CARD.capacity:
            gc.collect()
        if CARD.used + size > CARD.capacity:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        block = np.full(size + 512, 255, np.uint8)
        self.ptr, CARD.used = -(-block.ctypes.data // 512) * 512, CARD.used + size
        CARD.peak = max(CARD.peak, CARD.used)
        weakref.finalize(self, CARD.free, block, size)


def _pinned(size):
    """CuPy's pool keeps it, so that work which Ctrl-C has left behind does no harm."""
    block = bytearray(b"\xff" * size)
    weakref.finalize(view := np.frombuffer(block, np.uint8), CARD.stream.append, block.copy)
    return view


class _Module:
    def load(self, code):
        source = re.sub(r"(?m)^declare .*@llvm\.nvvm\..*$| addrspace\(3\)", "", _SOURCES[code])
        words = int(re.search(r"byval\(\[(\d+) x i64\]\)", source)[1])
        assert 8 * words <= 4096, "a launch cannot carry this parameter"
        source = re.sub(r"ptx_kernel void @loop\(ptr byval.*? %", "void @thread(ptr %", source)
        self.ptr = len(CARD.kernels)
        CARD.kernels.append((assemble(source.replace("@llvm.nvvm.", "@nvvm.") + _THREADS, False), 8 * words))

    def get_function(self, name):
        assert name == "loop"
        return self


def _plan(*arguments):
    return SimpleNamespace(handle=(plan := _Plan(*arguments)), work_area=_Memory(plan.work_bytes))


class _Plan:
    def __init__(self, lengths, inembed, istride, idist, onembed, ostride, odist, kind, batch, *_):
        self.kind, self.lengths, self.batch = kind, lengths, batch
        self.layouts = (inembed, istride, idist), (onembed, ostride, odist)
        self.work_bytes = batch * max(int(np.prod(inembed)), 1) * np.dtype(_TYPES[kind][0]).itemsize

    def execute(self, kind, addresses, direction=None):
        assert kind == self.kind and (direction is None) == (kind not in ("C2C", "Z2Z"))
        arrays, axes = [], range(1, 1 + len(self.lengths))
        for address, code, (embed, stride, distance) in zip(
            addresses, _TYPES[kind], self.layouts, strict=True
        ):
            assert address % np.dtype(code.upper()).itemsize == 0, "cuFFT needs aligned arrays"
            steps = np.array([distance, *(stride * np.cumprod([1, *embed[:0:-1]])[::-1])])
            strides = tuple((steps * np.dtype(code).itemsize).tolist())
            arrays.append(_at(address, code, (self.batch, *embed), strides))
        source, out = arrays
        if direction == 1:
            out[...] = scipy.fft.ifftn(source, axes=axes, norm="forward")
        elif direction == -1:
            out[...] = scipy.fft.fftn(source, axes=axes)
        elif kind in ("R2C", "D2Z"):
            out[...] = scipy.fft.rfftn(source, axes=axes)
        else:
            (length,) = self.lengths
            out[...] = scipy.fft.irfft(source, length, norm="forward") + source[:, :1].imag
            out += source[:, -1:].imag * (1 - length % 2)
            source[...] = np.nan


class Card:
    """One memory and stream, whatever the index. A test may set its ``capacity``, or when it is lost."""

    def __init__(self):
        self.stream, self.kernels, self.used = deque(), [], 0
        self.repair()

    def repair(self):
        self.capacity, self.lost_after, self.peak = 8 * 10**9, np.inf, self.used
        self.launches = self.waits = self.largest_copy = 0

    def free(self, block, size):
        self.used -= size
        self.stream.append(functools.partial(block.fill, 255))

    def wait(self, stream=0):
        self.waits += 1
        while self.stream:
            self.stream.popleft()()
        if self.launches > self.lost_after:
            raise RuntimeError("cudaErrorLaunchFailure: unspecified launch failure")

    def launch(self, function, blocks, *rest):
        ones, threads, more, shared, stream, pointers, extra = rest[:2], rest[2], rest[3:5], *rest[5:]
        assert (*ones, *more, shared, stream, extra) == (1, 1, 1, 1, 0, 0, 0) and blocks > 0
        run, size = self.kernels[function]
        parameter = ctypes.string_at(ctypes.c_void_p.from_address(pointers).value, size)
        self.launches += 1
        self.stream.append(lambda: run(np.array([_LOG.ctypes.data, blocks, threads]).tobytes(), parameter))

    def memcpy(self, target, source, size, kind):
        self.wait()
        self.largest_copy = max(self.largest_copy, size)
        ctypes.memmove(target, source, size)

    def memset(self, address, value, size, stream):
        self.stream.append(lambda: ctypes.memset(address, value, size))

    def execute(self, kind, plan, source, out, *direction):
        self.launches += 1
        self.stream.append(lambda: plan.execute(kind, (source, out), *direction))


def _count():
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1")
    if not visible:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(visible.split(","))


CARD = Card()
_RUNTIME = SimpleNamespace(
    getDeviceCount=_count,
    getDeviceProperties=lambda index: {"name": b"stand-in", "major": 9},
    setDevice=lambda index: None,
    memGetInfo=lambda: (CARD.capacity - CARD.used, CARD.capacity),
    memcpyDefault=4,
    memcpy=CARD.memcpy,
    memsetAsync=CARD.memset,
    streamSynchronize=CARD.wait,
)
_CUFFT = SimpleNamespace(
    PlanNd=_plan,
    CUFFT_FORWARD=-1,
    CUFFT_INVERSE=1,
    **{f"CUFFT_{kind}": kind for kind in _TYPES},
    **{f"exec{kind}": functools.partial(CARD.execute, kind) for kind in _TYPES},
)
CUPY = SimpleNamespace(
    get_default_memory_pool=lambda: SimpleNamespace(
        total_bytes=lambda: CARD.used, free_all_blocks=gc.collect
    ),
    cuda=SimpleNamespace(
        runtime=_RUNTIME,
        driver=SimpleNamespace(launchKernel=CARD.launch),
        cufft=_CUFFT,
        Module=_Module,
        alloc=_Memory,
        alloc_pinned_memory=_pinned,
    ),
)
_driver_of = functools.cache(driver.Driver)


def install(patch=setattr):
    from heqcore.kernels.cuda import device

    patch(driver, "import_cupy", lambda: CUPY)
    patch(ptx, "compiled", assembled)
    patch(device, "driver_of", _driver_of)
    return CARD
