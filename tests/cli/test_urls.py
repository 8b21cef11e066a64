"""A URL is refused wherever a file system is needed. Nothing here is contacted."""

import re
from pathlib import Path

import pytest

import heqcore


@pytest.mark.parametrize(
    "command",
    [
        "sweep sweep.yaml --store memory://",
        "sweep sweep.yaml -o memory://bucket/r.zarr --store simplecache::memory://runs",
        "sweep sweep.yaml --cluster cluster.yaml",
        "export run.zarr -o memory://bucket/r.pvd",
        "init paper memory://bucket",
    ],
)
def test_commands_refuse_it_and_write_nothing(file, heq, cluster, command):
    file({"seed": [1]})
    cluster("system: slurm\nmemory: 2GB\nlog_directory: memory://bucket/logs")
    heq("run", file(None, "run.yaml"))
    before = set(Path().iterdir())
    outcome = heq(*command.split())
    assert outcome.status == 2 and re.search("memory://.*is a URL", outcome.err)
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("kind", [str, Path])
def test_functions_refuse_it(spec, kind):
    sweep = spec({"seed": [1]})
    for suffix, write in [
        ("runs", lambda path: heqcore.sweep(sweep, store=path)),
        ("runs", lambda path: heqcore.sweeps.compute([sweep], path)),
    ]:
        with pytest.raises(heqcore.InputError, match="is a URL"):
            write(kind(f"memory://bucket/r.{suffix}"))
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", ["at-12:30.zarr", "a/b:/r.zarr", "12:/r.zarr"])
def test_a_colon_alone_makes_no_url(file, heq, name):
    assert heq("run", file(None), "-o", name).status == 0 and Path(name).is_dir()
