"""A process that has used heqcore can fork, as multiprocessing does, and its child can use it too."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, sys
import heqcore as heq

def work(name):
    result = {call}
    assert heq.analysis.roughness(result).compute().notnull().all()
    assert (heq.open_result(name).phi.values == result.phi.values).all()

work("parent.zarr")
child = multiprocessing.get_context("fork").Process(target=work, args=["child.zarr"])
child.start()
child.join(60)
child.kill()
sys.exit(child.exitcode != 0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.parametrize("sweep", [None, {"seed": [1]}], ids=["run", "sweep"])
def test_a_forked_child_computes_and_reads(spec, sweep):
    call = f"heq.{'sweep' if sweep else 'run'}({spec(sweep)!r}, output=name)"
    done = subprocess.run([sys.executable, "-c", SCRIPT.format(call=call)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
