"""Results and inputs at URLs, on an S3 server on loopback, and in fsspec's other file systems."""

import functools
import http.server
import threading
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
from moto.server import ThreadedMotoServer
from PIL import Image
from s3fs import S3FileSystem

import heqcore
from heqcore import analysis

pytestmark = pytest.mark.filterwarnings("ignore::heqcore.HeqWarning")


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch, tmp_path):
    """The URL of a new one. The client has only this server and these credentials, and seeks no others."""
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "absent"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "absent"),
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(
        fsspec.config.conf, "s3", {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
    )
    fsspec.filesystem("s3").mkdir(name := f"b{uuid.uuid4().hex}")
    return f"s3://{name}"


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(
        "heqcore.stores.remote.cache_folder", lambda: tmp_path_factory.getbasetemp() / "cache"
    )


@pytest.fixture(params=["s3", "memory", "file"])
def place(request, tmp_path_factory):
    if request.param == "s3":
        return request.getfixturevalue("bucket")
    return f"{request.param}://{tmp_path_factory.mktemp('remote')}"


def test_a_run_is_published_found_continued_and_kept_from_others(place, run_file, steps, assert_same):
    url, longer = f"{place}/a/run.zarr", {"time.t_end": 0.3, "output.snapshots": [0.3]}
    heqcore.run(run_file, url)
    heqcore.run(run_file, Path(url))
    continued = heqcore.run(run_file, url, overrides=longer)
    assert steps.count == 30 and not list(Path().iterdir())
    for result in (continued, xr.open_zarr(url)):
        assert_same(result, heqcore.run(run_file, overrides=longer))
    assert not fsspec.url_to_fs(url)[0].exists(f"{url}/phi/c.1.0.0")
    with pytest.raises(heqcore.InputError, match="different run"):
        heqcore.run(run_file, url, overrides={"seed": 1})
    with pytest.raises(heqcore.InputError, match="left as it is"):
        heqcore.run(run_file, f"{place}/a", recompute=True)


@pytest.mark.slow
def test_the_commands_write_and_read_urls(bucket, file, heq, heq_sweep, steps):
    url, system = f"{bucket}/out.zarr", fsspec.filesystem("s3")
    system.put_file(file({"seed": [1, 2]}), f"{bucket}/sweep.yaml")
    assert f"Wrote {url}" in heq_sweep(f"{bucket}/sweep.yaml", "-o", url).out
    assert "Removed 0" in heq("clean", "out.runs").out and "2 done" in heq("status", url).out
    assert heq("export", url, "-o", f"{bucket}/out.csv").status == 0
    heq_sweep("sweep.yaml", "-o", "out.zarr")
    heq("export", "out.zarr", "-o", "out.csv")
    assert steps.count == 8 and system.cat_file(f"{bucket}/out.csv") == Path("out.csv").read_bytes()
    assert heq("plot", url, "-s", "seed=1", "-o", f"{bucket}/a.png").status == 0
    assert {Path(name).name for name in system.ls(bucket, refresh=True)} == {
        "sweep.yaml",
        "out.zarr",
        "out.csv",
        "a.png",
    }
    for refused in (heq_sweep("sweep.yaml", "-o", bucket), heq("run", file(None, "run.yaml"), "-o", url)):
        assert refused.status == 2 and "left as it is" in refused.err


@pytest.mark.parametrize("share", [0.5, *(pytest.param(share, marks=pytest.mark.slow) for share in (0, 1))])
def test_an_interrupted_upload_never_reads_as_a_result(bucket, spec, client, steps, monkeypatch, share):
    url, put, count = f"{bucket}/out.zarr", S3FileSystem._put_file, [0]
    options = {"client": client, "output": url}
    old = heqcore.sweep(spec({"seed": [1]}), **options)
    last = int(share * (len(fsspec.filesystem("s3").find(url)) - 1))

    async def failing(*arguments, **options):
        count[0] += 1
        if count[0] > last:
            raise ConnectionResetError("the line is down")
        return await put(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(S3FileSystem, "_put_file", failing)
        with pytest.raises(heqcore.HeqError, match=r"the line is down.*same command"):
            heqcore.sweep(spec({"seed": [2]}), **options)
    with pytest.raises(heqcore.InputError, match="upload is not finished"):
        heqcore.open_result(url)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(url)
    with pytest.raises(heqcore.InputError, match="upload is not finished"):
        heqcore.run(spec(None, initial={"phi": {"file": url}}))
    new = heqcore.sweep(spec({"seed": [2]}), **options)
    assert steps.count == 8
    np.testing.assert_array_equal(new.phi[0], heqcore.run(spec(None, seed=2)).phi)
    with pytest.raises(heqcore.InputError, match="replaced"):
        old.phi.load()


@pytest.mark.slow
def test_a_run_whose_upload_fails_is_not_computed_again(bucket, run_file, steps, monkeypatch):
    with pytest.raises(heqcore.InputError, match="bucket does not exist"):
        heqcore.run(run_file, f"{bucket}x/run.zarr")
    with (
        monkeypatch.context() as patch,
        pytest.raises(heqcore.HeqError, match=r"cannot write s3.*same command"),
    ):
        patch.setattr(S3FileSystem, "_put_file", lambda *_, **__: 1 / 0)
        heqcore.run(run_file, url := f"{bucket}/run.zarr")
    assert heqcore.run(run_file, url).status == "completed" and steps.count == 20
    system, chunk = fsspec.filesystem("s3"), f"{url}/phi/c.1.0.0"
    system.pipe_file(chunk, bytes(system.size(chunk)))
    with pytest.raises(heqcore.InputError, match=r"damaged: phi/c\.1\.0\.0"):
        heqcore.open_result(url, verify=True)
    assert heqcore.run(run_file, url).phi.notnull().all()


def test_inputs_are_read_as_they_are_now_and_named_by_their_content(bucket, spec, client):
    system, start = fsspec.filesystem("s3"), {"phi": {"file": f"{bucket}/start.npy"}}
    for level in (0.1, 0.2):
        np.save("start.npy", np.full((8, 8), level))
        system.put_file("start.npy", f"{bucket}/start.npy")
        result = heqcore.sweep(spec({"seed": [1]}, initial=start), client, output=f"{bucket}/first.zarr")
        assert (result.phi[0, 0] == level).all() and heqcore.run_file(result)["initial"] == start
    local = heqcore.sweeps.run_keys(spec({"seed": [1]}, initial={"phi": {"file": "start.npy"}}))
    assert result.run_key.values.tolist() == local
    second = heqcore.run(spec(None, initial={"phi": {"file": f"{bucket}/first.zarr"}}))
    np.testing.assert_allclose(second.phi[0], analysis.final(result).phi[0])
    for index in range(3):
        with system.open(f"{bucket}/stack/s{index}.png", "wb") as stream:
            Image.fromarray(np.full((8, 8), 51 * index, np.uint8)).save(stream, "png")
    for name in ("stack", "stack/s*.png"):
        grid, initial = (
            {"shape": [8, 8, 3], "length": 8},
            {"phi": {"file": f"{bucket}/{name}", "range": [0, 1]}},
        )
        np.testing.assert_allclose(
            heqcore.run(spec(None, grid=grid, initial=initial)).phi[0, 0, 0], [0, 0.2, 0.4]
        )
    with pytest.raises(heqcore.InputError, match=rf"initial\.phi: there is no file {bucket}/absent\.npy"):
        heqcore.run(spec(None, initial={"phi": {"file": f"{bucket}/absent.npy"}}))


def test_a_web_server_gives_results_of_any_release(run_file, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    local = heqcore.run(run_file, "run.zarr")
    Path("old.zarr").symlink_to(Path(__file__).parents[1] / "releases/0.1.0/run.zarr")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            site = f"http://127.0.0.1:{server.server_port}"
            for name in ("run.zarr", "old.zarr"):
                xr.testing.assert_identical(
                    heqcore.open_result(f"{site}/{name}", verify=True), xr.open_zarr(name)
                )
            again = heqcore.run(run_file | {"initial": {"phi": {"file": f"{site}/run.zarr"}}})
            np.testing.assert_allclose(again.phi[0], local.phi[-1], atol=1e-14)
        finally:
            server.shutdown()


@pytest.mark.parametrize("url", ["memory://me:hunter2@host/a.npy", "memory://a.npy?X-Amz-Signature=hunter2"])
def test_a_secret_in_an_input_is_neither_recorded_nor_shown(run_file, url):
    with pytest.raises(heqcore.InputError, match="password or a signature") as refusal:
        heqcore.run(run_file | {"initial": {"phi": {"file": url}}})
    assert "hunter2" not in str(refusal.value)


def test_an_unknown_protocol_is_refused_before_any_work(file, heq, heq_sweep, steps):
    for outcome in (
        heq("run", file(None), "-o", "nosuch://a/b.zarr"),
        heq_sweep(file({}), "-o", "nosuch://a/b.zarr"),
    ):
        assert outcome.status == 2 and "cannot use nosuch://a/b.zarr" in outcome.err
    assert steps.count == 0 and [path.name for path in Path().iterdir()] == ["sweep.yaml"]
