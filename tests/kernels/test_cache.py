import subprocess
import sys

import numpy as np

import heqcore as heq
from heqcore.kernels.cache import cached

PROGRAM = """
import numpy as np
from heqcore.kernels import Kernel
print(Kernel(lambda x: {"sum": x[()] ** 2.5})(np.full(64, 4.0))["sum"])
"""


def test_processes_compile_at_once_and_share_the_result(tmp_path, monkeypatch):
    monkeypatch.setenv("HEQCORE_CACHE", str(tmp_path))
    processes = [subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE) for _ in range(3)]
    assert [float(process.communicate()[0]) for process in processes] == [64 * 32] * 3
    (file,) = tmp_path.iterdir()
    written = file.stat().st_mtime_ns
    assert float(subprocess.check_output([sys.executable, "-c", PROGRAM])) == 64 * 32
    assert file.stat().st_mtime_ns == written


def test_a_damaged_entry_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("HEQCORE_CACHE", str(tmp_path))
    assert cached("a", lambda: b"first") == cached("a", lambda: b"second") == b"first"
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert cached("a", lambda: b"third") == b"third"


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HEQCORE_CACHE", str(tmp_path / "file"))
    assert cached("a", lambda: b"code") == b"code"


def test_values_of_a_parameter_share_their_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("HEQCORE_CACHE", str(tmp_path))
    counts = []
    for rate in (0.31, 0.37, 0.43):
        model = heq.GradientFlow("k*cosh(u)", {"u": {}}, {"k": rate})
        result = heq.simulate(model, heq.Grid(8, 1), 1, t_end=1, tolerance=1e-8)
        np.testing.assert_allclose(np.tanh(result.u[-1] / 2), np.tanh(1 / 2) * np.exp(-rate), rtol=1e-7)
        counts.append(len(list(tmp_path.iterdir())))
    assert 0 < counts[0] == counts[-1]
