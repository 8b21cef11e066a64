"""Cluster files, and the four batch systems with stand-ins for their commands."""

import shlex
import socket
from pathlib import Path

import pytest

# For each system: its commands to submit, ask and cancel, its directive, and its word for a job that is over.
SYSTEMS = {
    "slurm": ("sbatch", "squeue", "scancel", "#SBATCH", "FAILED"),
    "pbs": ("qsub", "qstat", "qdel", "#PBS", "qstat: Unknown Job Id 7"),
    "sge": ("qsub", "qstat", "qdel", "#$", "Following jobs do not exist: 7"),
    "lsf": ("bsub", "bjobs", "bkill", "#BSUB", "EXIT"),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_jobs_that_never_connect_are_replaced_and_then_reported(file, heq, command, cluster, system):
    submit, ask, cancel, directive, over = SYSTEMS[system]
    command(submit, 'cat "$@" > script; echo >> submitted; echo 7')
    command(ask, f"echo {over}")
    command(cancel, "true")
    sweep = file({"initial.phi": ["0.123*sin(x)"]})
    options = f"system: {system}\nmemory: 2GB\nqueue: short\nwalltime: 01:00:00\njobs: 5"
    outcome = heq("sweep", sweep, "--store", "a b;c", "--cluster", cluster(options))
    assert outcome.status == 1 and "ended before they reached the scheduler" in outcome.err
    assert Path("submitted").read_text() == "\n" * 6

    lines = Path("script").read_text().splitlines()
    assert any(line.startswith(directive) and "short" in line for line in lines)
    walltime = "-W 01:00" if system == "lsf" else "01:00:00"
    assert any(line.startswith(directive) and line.endswith(walltime) for line in lines)
    assert not any("0.123" in line for line in lines)
    logging, worker = [line for line in lines if "a b;c" in line]
    assert Path(shlex.split(worker)[-1]).parent == Path("a b;c").resolve()
    assert Path(shlex.split(logging)[1].removeprefix(">>")).parent == Path("a b;c/logs").resolve()


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_queue_that_refuses_the_job_is_quoted(file, heq, command, cluster, system):
    command(SYSTEMS[system][0], "echo no such queue >&2; exit 1")
    outcome = heq("sweep", file({"seed": [1]}), "--cluster", cluster(f"system: {system}\nmemory: 2GB"))
    assert outcome.status == 1 and "no such queue" in outcome.err


@pytest.fixture
def directives(file, heq, command, cluster):
    """The directives of the job that a cluster file makes."""

    def submit(system, options):
        command(SYSTEMS[system][0], 'cat "$@" > script; exit 1')
        heq("sweep", file({"seed": [1]}), "--cluster", cluster(f"system: {system}\nmemory: 8GiB\n{options}"))
        lines = [line.partition(" ") for line in Path("script").read_text().splitlines()]
        return [directive for mark, _, directive in lines if mark == SYSTEMS[system][3]]

    return submit


@pytest.mark.parametrize(
    ("system", "given", "directive"),
    [
        ("lsf", "02:00:00", "-W 02:00"),
        ("lsf", "00:59:01", "-W 01:00"),
        ("lsf", "1-12:00:00", "-W 36:00"),
        ("lsf", "3:30", "-W 3:30"),
        ("lsf", "210", "-W 210"),
        ("pbs", "2-00", "-l walltime=48:00:00"),
        ("sge", "1-00:30:00", "-l h_rt=24:30:00"),
        ("slurm", "1h30m", "-t 01:30:00"),
        ("slurm", "1-12", "-t 1-12"),
    ],
)
def test_a_walltime_takes_the_form_of_its_system(directives, system, given, directive):
    assert directive in directives(system, f"walltime: {given}")


def test_an_sge_job_asks_for_cores_memory_bash_and_a_warning(directives, command):
    command(
        "qconf",
        """case "$*" in
        -spl) printf 'mpi\\nsmp\\nthreads\\n';;
        '-sq short') echo 'pe_list  mpi,[@big=threads]';;
        '-sp mpi') echo 'allocation_rule $fill_up';;
        -sp*) echo 'allocation_rule $pe_slots';;
        esac""",
    )
    asked = directives("sge", "cores: 4\nqueue: short")
    assert {"-pe threads 4", "-l mem_free=2048M", "-S /bin/bash", "-notify"} <= set(asked)
    assert "-pe smp 4" in directives("sge", "cores: 4")
    assert "-pe node 4" in directives("sge", "cores: 4\nparallel_environment: node")
    assert not [line for line in directives("sge", "cores: 1") if line.startswith("-pe")]


def test_what_an_sge_file_asks_for_itself_is_not_asked_twice(directives):
    own = "cores: 4\nresource_spec: h_vmem=3G\njob_extra_directives: [-pe own 4, -S /bin/zsh]"
    asked = directives("sge", f"{own}\njob_directives_skip: [-notify]")
    chosen = [line for line in asked if line.startswith(("-pe", "-S", "-notify")) or "mem" in line]
    assert chosen == ["-l h_vmem=3G", "-pe own 4", "-S /bin/zsh"]


@pytest.mark.parametrize(
    ("version", "request_"),
    [
        ("pbs_version = 22.05.11", "select=1:ncpus=4:mem=8192MB"),
        ("Version: 6.1.2", "nodes=1:ppn=4,mem=8192mb"),
    ],
)
def test_a_pbs_job_asks_in_the_dialect_of_its_server(directives, command, version, request_):
    command("qstat", f"echo {version} >&2")
    assert {f"-l {request_}", "-S /bin/bash"} <= set(directives("pbs", "cores: 4"))


@pytest.mark.parametrize(
    ("unit", "per_task", "limit", "reserved"), [("kb", "N", 8589935, 8590), ("gb", "Y", 9, 3)]
)
def test_an_lsf_job_reserves_its_memory(directives, command, unit, per_task, limit, reserved):
    command("bparams", f"echo '  RESOURCE_RESERVE_PER_TASK = {per_task}'")
    asked = directives("lsf", f"cores: 4\nlsf_units: {unit}")
    assert {"-n 4", f"-M {limit}", f'-R "rusage[mem={reserved}]"'} <= set(asked)


@pytest.mark.parametrize(
    ("options", "nodes", "refused"),
    [
        ("", "login1 node1", True),
        ("scheduler_options: {host: login1}", "", True),
        ("scheduler_options: {host: 127.0.0.1}", "node1", False),
        ("scheduler_options: {host: localhost}", "node1", False),
        ("", "login1.example", False),
    ],
)
def test_a_host_name_on_loopback_is_found_before_submitting(
    file, heq, command, monkeypatch, options, nodes, refused
):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "gethostname", lambda: "login1")
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda host, *rest, **more: resolve("127.0.1.1" if host == "login1" else host, *rest, **more),
    )
    command("sinfo", f"echo {nodes}")
    command("sbatch", "touch submitted; exit 1")
    Path("cluster.yaml").write_text(f"system: slurm\nmemory: 2GB\n{options}")
    outcome = heq("sweep", file({"seed": [1]}), "--cluster", "cluster.yaml")
    assert Path("submitted").exists() != refused
    if refused:
        assert outcome.status == 2 and "127.0.1.1" in outcome.err and "scheduler_options" in outcome.err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("memory: 2GB", "one of slurm, pbs, sge, lsf"),
        ("system: slurm", "memory: this key is required"),
        ("system: slurm\nmemory: lots", "line 2: memory: expected an amount"),
        ("system: slurm\nmemory: 2GB\nwaltime: 1:00", "line 3: waltime: unknown key 'waltime'; did you mean"),
        ("system: slurm\nmemory: 2GB\njobs: 0", "jobs: expected a whole number"),
        ("system: slurm\nmemory: 2GB\ncores: 3\nprocesses: 2", "multiple"),
        ('system: slurm\nmemory: 2GB\nqueue: "a\\nb"', "one line"),
        ("system: slurm\nmemory: 2GB\njob_script_prologue: module load python", "a list of lines"),
        ("system: lsf\nmemory: 2GB\nwalltime: soon", "line 3: walltime: expected a time"),
        ("system: sge\nmemory: 2GB\nwalltime: 1:30", "walltime: expected a time"),
        ("system: sge\nmemory: 2GB\nparallel_environment: smp 4", "a name alone"),
        ("system: slurm\nmemory: 2MB", "will not fit in memory"),
    ],
)
def test_a_bad_cluster_file_exits_2(file, heq, cluster, text, words):
    sweep = file({"grid.shape": [[512, 512]]})
    outcome = heq("sweep", sweep, "--cluster", cluster(text))
    assert outcome.status == 2 and words in outcome.err


@pytest.mark.parametrize(
    ("system", "directive"),
    [
        ("slurm", "--gres=gpu:2"),
        ("pbs", "-l select=1:ncpus=6:mem=8192MB:ngpus=2"),
        ("sge", "-l gpu=2"),
        ("lsf", '-gpu "num=2"'),
    ],
)
def test_a_job_asks_for_its_gpus_and_has_a_worker_for_each(directives, system, directive):
    assert directive in directives(system, "gpus: 2\ncores: 6")
    assert "--nworkers 2 " in Path("script").read_text() and "--gpus" in Path("script").read_text()


def test_a_sites_own_request_for_gpus_stands_alone(directives):
    asked = directives("slurm", "gpus: 2\njob_extra_directives: ['--gres=gpu:a100:2']")
    assert [line for line in asked if "gpu" in line] == ["--gres=gpu:a100:2"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("gpus: 0", "gpus: expected a whole number"),
        ("gpus: 2\nprocesses: 4", "one worker on each of its gpus"),
        ("gpus: 2\ncores: 1", "needs a core"),
    ],
)
def test_gpus_that_do_not_suit_the_workers_are_refused(file, heq, cluster, options, words):
    outcome = heq(
        "sweep", file({"seed": [1]}), "--cluster", cluster(f"system: slurm\nmemory: 2GB\n{options}")
    )
    assert outcome.status == 2 and words in outcome.err
