"""The tests also pass in a shell's background, where SIGINT is ignored."""

import subprocess
import sys
from pathlib import Path


def test_the_signal_test_passes_under_nohup():
    test = f"{Path(__file__).parent}/stores/test_store.py::test_a_signal_leaves_a_checkpoint"
    command = ["sh", "-c", 'nohup "$@" & wait $!', "sh", sys.executable, "-m", "pytest", test]
    done = subprocess.run([*command, "--basetemp=inner"], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout
