import hashlib
import os
import re
import sys
from functools import cache
from pathlib import Path

from ruamel.yaml import YAML, YAMLError
from snakemake.exceptions import WorkflowError
from snakemake.utils import validate

import heqcore
from heqcore import sweeps
from heqcore.sweeps.store import RunStore
from heqcore.versions import NUMERICS_REVISION

# Jobs use the environment that runs Snakemake, activated or not: they need the same numerics.
PYTHON = sys.executable
# Snakemake lowers a rule's threads to --cores.
ALL_CORES = 1024
WORKFLOW = Path(os.path.abspath(str(workflow.current_basedir))).parent
SCRIPTS = WORKFLOW / "scripts"
IS_MODULE = workflow.modifier.namespace is not None
# The folder that holds results/: the working one, or a module's prefix.
ROOT = Path(os.path.abspath(workflow.modifier.path_modifier.modify("results"))).parent


def declared(path):
    """A path as a rule takes it. Snakemake puts a module's prefix before a relative one."""
    return str(path.relative_to(ROOT) if path.is_relative_to(ROOT) else path)


@cache
def top_keys(file):
    """A file that cannot be read is left to heqcore, which says what is wrong with it."""
    try:
        data = YAML(typ="safe").load(file)
    except (YAMLError, ValueError, OSError):
        data = None
    return set(data) if isinstance(data, dict) else {"sweep"}


def sweep_files(folder):
    """By name. The settings and any cluster file are no experiments."""
    return {
        file.stem: file
        for file in sorted(folder.glob("[!.]*"))
        if file.suffix.lower() in (".yaml", ".yml")
        and file.stem != "config"
        and "system" not in top_keys(file)
    }


def presets(folder):
    return [inner.name for inner in sorted(folder.glob("[!.]*")) if sweep_files(inner)]


# With no experiments in the working folder, those beside the workflow are run.
CONFIG = ROOT / "config"
if not sweep_files(CONFIG) and not presets(CONFIG):
    CONFIG = WORKFLOW.parent / "config"
SETTINGS = CONFIG / "config.yaml"
SCHEMA = WORKFLOW / "schemas" / "config.schema.yaml"
if IS_MODULE:  # Another workflow has keys of its own, or passes none.
    given = globals().get("config", {})
    known = YAML(typ="safe").load(SCHEMA)["properties"]
    config = {key: value for key, value in given.items() if key in known}
if SETTINGS.exists():
    for key, value in (YAML(typ="safe").load(SETTINGS) or {}).items():
        config.setdefault(key, value)
validate(config, str(SCHEMA))
if config.get("scheduler") and config.get("cluster"):
    raise WorkflowError("scheduler and cluster each say where to compute; set only one")

# Each folder of results, with the folders of its experiments. A preset's file takes the place of a shared one.
FOLDERS = {"results": [CONFIG]} | {
    f"results/{preset}": [CONFIG, CONFIG / preset] for preset in presets(CONFIG)
}
RESULTS = f"results/{config['preset']}" if config.get("preset") else "results"
if RESULTS not in FOLDERS:
    known = ", ".join(presets(CONFIG)) or "none"
    raise WorkflowError(
        f"there is no preset {config['preset']!r} in {CONFIG}; it has {known}"
    )
SUMMARIES, STAMPS, ORDER = [], {}, []
# The experiments that this command needs, each with its folder of results.
NEEDED = set()


def experiments(results):
    """The file of each, by name."""
    files = {}
    for folder in FOLDERS[results]:
        files |= sweep_files(folder)
    first = [name for name in ORDER if name in files]
    return {name: files[name] for name in (*first, *files)}


NAMES = {name for results in FOLDERS for name in experiments(results)}
if not experiments(RESULTS):
    raise WorkflowError(f"there is no experiment; put a run or sweep file in {CONFIG}")
for name in sorted(NAMES):
    if not re.fullmatch(r"\w[\w .,+-]*", name):
        raise WorkflowError(
            f"rename the experiment {name!r}: use letters, digits, spaces and _ . , + -"
        )


wildcard_constraints:
    results="|".join(map(re.escape, FOLDERS)),
    figure="|".join(map(re.escape, sorted(NAMES))),


def sweep_file(results, figure):
    if figure not in experiments(results):
        raise WorkflowError(f"there is no {figure}.yaml in {FOLDERS[results][-1]}")
    return experiments(results)[figure]


def dataset(results, figure):
    return ROOT / results / "data" / f"{figure}.zarr"


def is_sweep(results, figure):
    return "sweep" in top_keys(sweep_file(results, figure))


def is_dataset(path):
    return any(
        path == dataset(results, name)
        for results in FOLDERS
        for name in experiments(results)
    )


@cache
def files_read(results, figure):
    file = sweep_file(results, figure)
    try:
        paths = sweeps.input_files(file)
    except heqcore.HeqError as error:
        raise WorkflowError(str(error)) from None
    for path in paths:
        is_named_so = path.suffix == ".zarr" and path.stem in experiments(results)
        if is_named_so and not path.exists() and not is_dataset(path):
            meant = os.path.relpath(dataset(results, path.stem), file.parent)
            raise WorkflowError(
                f"{file}: there is no {path}; for the experiment {path.stem}, write file: {meant}"
            )
    return paths


def waits(results, figure):
    """Whether it reads what another job makes. Until then its runs have no names, or may get new ones."""
    return any(
        is_dataset(path) or not path.exists() for path in files_read(results, figure)
    )


def companion(results, figure, suffix):
    """An experiment's script or caption, as a list of one or none."""
    for folder in (*reversed(FOLDERS[results]), SCRIPTS / "figures"):
        file = folder / f"{figure}{suffix}"
        if file.is_file() and file not in files_read(results, figure):
            return [file]
    return []


def helpers(results, figure):
    """The modules that a script may import, which are no experiment's own."""
    return [
        declared(module)
        for script in companion(results, figure, ".py")
        for folder in dict.fromkeys((script.parent, SCRIPTS))
        for module in sorted(folder.glob("[!.]*.py"))
        if module.stem not in NAMES
    ]


def store(results):
    return os.path.relpath(ROOT / results / "runs")


@cache
def missing_runs(results, figure):
    """A figure compares its runs, so those of an earlier revision of the numerics count as missing.

    If none is, but the dataset holds other runs, this is 1.
    """
    file, runs = sweep_file(results, figure), RunStore.at(store(results))
    try:
        keys = sweeps.run_keys(file, {} if is_sweep(results, figure) else {"sweep": {}})
    except heqcore.HeqError as error:
        if waits(results, figure):
            return 1
        raise WorkflowError(str(error)) from None
    missing = sum(not run.finished or run.outdated for run in map(runs.state, keys))
    return missing or int(set(keys) != set(runs.runs_of(dataset(results, figure))))


def generation_file(wildcards):
    folder = ROOT / wildcards.results / "data"
    return os.path.relpath(folder / f".{wildcards.figure}.generation")


@cache
def generation(file, results, figure):
    """A number that goes up whenever a run is missing, and otherwise stays as the last job left it.

    Runs are not declared outputs, or Snakemake would delete them before each job. As a parameter, this
    makes it notice one that is deleted or damaged all the same.
    """
    NEEDED.add((results, figure))
    text = Path(file).read_text().strip() if Path(file).exists() else ""
    return (int(text) if text.isdigit() else 0) + bool(missing_runs(results, figure))


def refuse_failed_runs():
    """A failed run stops no job, so that the figures and the report can show it. It does fail the command."""
    for results, figure in sorted(NEEDED):
        runs, path = RunStore.at(store(results)), dataset(results, figure)
        if any(runs.state(key).state == "failed" for key in runs.runs_of(path)):
            raise WorkflowError(
                f"some runs of {figure} failed; see: heq status {os.path.relpath(path)}"
            )


def pooled(results):
    return [
        name
        for name in experiments(results)
        if is_sweep(results, name) and not waits(results, name)
    ]


def pool_if_useful(wildcards):
    """On a cluster, each sweep is a job with cores of its own, so there is nothing to share."""
    unfinished = sum(missing_runs(RESULTS, name) > 0 for name in pooled(RESULTS))
    return f"{RESULTS}/.pooled" if unfinished > 1 and workflow.local_exec else []


def sweep_threads(wildcards):
    which = wildcards.results, wildcards.figure
    if config.get("scheduler") or config.get("cluster"):
        return 1
    return ALL_CORES if waits(*which) else max(1, missing_runs(*which))


def where_to_compute(wildcards, threads):
    """A resource and not a parameter, since a change in it must not make results out of date."""
    for key in ("scheduler", "cluster"):
        if config.get(key):
            return f"--{key}={config[key]}"
    return f"--workers={threads}"


def gpus_needed(wildcards):
    """By the job itself. Snakemake's Slurm plugin asks for them."""
    elsewhere = config.get("scheduler") or config.get("cluster")
    return int(config["device"].startswith("cuda") and not elsewhere)


def library_digest(*layers):
    """Changes with the source of these parts of heqcore, which Snakemake does not watch."""
    package = Path(heqcore.__file__).parent
    files = sorted(path for layer in layers for path in (package / layer).glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
