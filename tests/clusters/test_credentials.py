"""The scheduler and the workers of a sweep answer only that sweep. Everything here is on loopback."""

import contextlib
import os
import signal
import socket
import ssl
import stat
import sys
from pathlib import Path

import psutil
import pytest

from heqcore.clusters import pool

ENDLESS = {"scheme": "icn", "dt": 0.001, "t_end": 10**6}
SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}


def greets(port, context=None):
    """A dask server greets each client that it accepts. With no ``context``, this one speaks plain TCP."""
    heard = b""
    with (
        socket.create_connection(("127.0.0.1", port), timeout=60) as plain,
        contextlib.suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(plain) if context else plain as stream,
    ):
        stream.sendall((1000).to_bytes(8, "little") + bytes(8))  # The start of a dask message
        while b"pickle-protocol" not in heard and (more := stream.recv(1000)):
            heard += more
    return b"pickle-protocol" in heard


def tls(credentials=None):
    """A client that trusts any server, so that it is the server that refuses."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if credentials:
        context.load_cert_chain(credentials)
    return context


def closed_port(process):
    """The one port of a process, which refuses every kind of stranger."""
    listening = [each.laddr for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
    assert not any(greets(address.port) for address in listening)
    ((host, port),) = listening
    assert host == "127.0.0.1" and not greets(port, tls())
    with pool.own_scheduler(host="127.0.0.1") as another:
        Path("another.pem").write_text(another.security.tls_client_key)
    assert not greets(port, tls("another.pem"))
    return port


def test_a_local_sweep_refuses_strangers(file, start, until, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    # What a user has set for other clusters must not count.
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "False")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TLS__CA_FILE", "absent.pem")
    command = start("sweep", file({"seed": [1]}, time=ENDLESS), "-o", "out.zarr")
    until(lambda: list(tmp_path.glob("out.runs/.*.partial/*/field0-at-0.0*")))
    (worker,) = command.children()
    assert closed_port(command) != closed_port(worker)
    assert "PRIVATE" not in str([worker.cmdline(), worker.environ()])
    assert {stat.S_IMODE(folder.stat().st_mode) for folder in temporary.iterdir()} == {0o700}

    command.terminate()
    assert command.wait(60) == 1 and "resumes" in (tmp_path / "log").read_text()
    assert not list(temporary.iterdir())


def test_a_batch_sweep_accepts_only_its_own_credentials(file, start, until, command, cluster, tmp_path):
    launch = "setsid -f sh -c 'echo $$ > pid; exec bash script' >/dev/null 2>&1"
    command("sbatch", f'[ -e script ] && exit 1; cat "$1" > script; {launch}; echo 7')
    command("squeue", "echo RUNNING")
    command("scancel", "true")
    options = ["--store", "it's", "--cluster", cluster("system: slurm\nmemory: 2GB")]
    sweep = start("sweep", file({"seed": [1]}, time=ENDLESS), *options)
    worker = psutil.Process(int(until(lambda: Path("pid").exists() and Path("pid").read_text())))
    try:
        until(lambda: list(tmp_path.glob("it's/.*.partial/*/field0-at-0.0*")))
        own_ports = [closed_port(sweep), closed_port(worker)]
        (credentials,) = Path("it's").glob("*.pem")
        assert all(greets(port, tls(credentials)) for port in own_ports)
        secret = credentials.read_text().splitlines()[-2]
        public = [path.read_text() for path in (Path("script"), Path("log"), *Path("it's/logs").iterdir())]
        assert secret not in str([public, worker.cmdline(), worker.environ()])
        sweep.terminate()
        assert sweep.wait(60) == 1 and not credentials.exists()
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.send_signal(signal.SIGKILL)


@pytest.mark.parametrize("system", SUBMIT)
def test_every_queue_gets_tls_and_a_file_for_its_owner_alone(file, heq, command, cluster, system):
    command(SUBMIT[system], 'cat "$@" > script; ls -l runs/.*.pem > listing; exit 1')
    Path("runs").mkdir()
    Path("runs/.credentials-of-a-killed-command.pem").write_text("old")
    before = os.umask(0)
    try:
        queue = cluster(f"system: {system}\nmemory: 2GB")
        heq("sweep", file({"seed": [1]}), "--store", "runs", "--cluster", queue)
    finally:
        os.umask(before)
    script = Path("script").read_text()
    assert " tls://127.0.0.1:" in script and "PRIVATE" not in script
    (listed,) = Path("listing").read_text().splitlines()
    assert listed.startswith("-rw-------") and listed.split()[-1] in script
    assert not list(Path("runs").glob("*.pem"))


def test_sweeps_on_one_store_keep_each_others_credentials_and_a_swapped_file_is_refused(tmp_path):
    from heqcore import InputError
    from heqcore.clusters.credentials import credentials_file, read_credentials

    with credentials_file(tmp_path, "one") as first, credentials_file(tmp_path, "two") as second:
        assert (read_credentials(first), read_credentials(second)) == ("one", "two")
        second.replace(first)
        with pytest.raises(InputError, match="does not hold the credentials of this sweep"):
            read_credentials(first)


def test_a_file_system_with_no_permissions_gets_no_credentials(file, heq, command, cluster, monkeypatch):
    create = os.open

    def ignoring_the_mode(path, flags, mode=0o777, **options):
        descriptor = create(path, flags, mode, **options)
        if str(path).endswith(".pem") and "sweep.runs" in str(path):
            os.fchmod(descriptor, 0o755)
        return descriptor

    monkeypatch.setattr(os, "open", ignoring_the_mode)
    command("sbatch", "touch submitted; exit 1")
    outcome = heq("sweep", file({"seed": [1]}), "--cluster", cluster("system: slurm\nmemory: 2GB"))
    assert outcome.status == 2 and "cannot keep a file from other accounts" in outcome.err
    assert not Path("submitted").exists() and not list(Path("sweep.runs").glob("*.pem"))


def test_no_module_is_imported_from_a_folder_that_others_can_write_to():
    before = set(sys.path)
    with pool.own_scheduler(host="127.0.0.1"):
        (scratch,) = map(Path, set(sys.path) - before)
        assert scratch.parent.parent.stat().st_mode & 0o077 == 0
        assert scratch.parent.parent.name.startswith("heq-")
    assert set(sys.path) == before
