import hashlib
import os
import sys
from functools import cache
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.utils import validate

import heqcore
from heqcore import sweeps
from heqcore.sweeps.store import RunStore
from heqcore.versions import NUMERICS_REVISION

FIGURES = [
    "ch_convergence",
    "ch_energy",
    "ch_coarsening",
    "ac_volume",
    "ac_disk",
    "pfc_growth",
    "mbe_energy",
]
WORKFLOW = Path(os.path.relpath(str(workflow.current_basedir))).parent
SCRIPTS = WORKFLOW / "scripts"
# Under --directory, a config folder there takes the place of the one beside the workflow.
CONFIG = Path("config") if Path("config").is_dir() else WORKFLOW.parent / "config"


configfile: str(CONFIG / "config.yaml")


validate(config, "../schemas/config.schema.yaml")
PRESET = config["preset"]
PRESETS = sorted(path.parent.name for path in CONFIG.glob(f"*/{FIGURES[0]}.yaml"))
if PRESET not in PRESETS:
    raise WorkflowError(
        f"there is no preset {PRESET!r} in {CONFIG}; use {', '.join(PRESETS)}"
    )
if config.get("scheduler") and config.get("cluster"):
    raise WorkflowError("scheduler and cluster each say where to compute; set only one")

# Jobs use the environment that runs Snakemake, activated or not: they need the same numerics.
PYTHON = sys.executable
# Snakemake lowers a rule's threads to --cores.
ALL_CORES = 1024


wildcard_constraints:
    preset="|".join(PRESETS),
    figure="|".join(FIGURES),


def sweep_file(preset, figure):
    return str(CONFIG / preset / f"{figure}.yaml")


def store(wildcards):
    return f"results/{wildcards.preset}/runs"


@cache
def run_keys(preset, figure):
    try:
        return sweeps.run_keys(sweep_file(preset, figure))
    except heqcore.HeqError as error:
        raise WorkflowError(str(error)) from None


def missing_runs(preset, figure):
    """A figure compares its runs, so those of an earlier revision of the numerics count as missing."""
    states = map(RunStore.at(f"results/{preset}/runs").state, run_keys(preset, figure))
    return sum(not state.finished or state.outdated for state in states)


def generation_file(wildcards):
    return f"results/{wildcards.preset}/data/.{wildcards.figure}.generation"


@cache
def generation(file, preset, figure):
    """A number that goes up whenever a run is missing, and otherwise stays as the last job left it.

    Runs are not declared outputs, or Snakemake would delete them before each job. As a parameter, this
    makes it notice one that is deleted or damaged all the same.
    """
    text = Path(file).read_text().strip() if Path(file).exists() else ""
    return (int(text) if text.isdigit() else 0) + bool(missing_runs(preset, figure))


def pool_if_useful(wildcards):
    """On a cluster, each sweep is a job with cores of its own, so there is nothing to share."""
    unfinished = sum(missing_runs(PRESET, figure) > 0 for figure in FIGURES)
    useful = unfinished > 1 and workflow.local_exec
    return expand(rules.pool.output, preset=PRESET) if useful else []


def sweep_threads(wildcards):
    if config.get("scheduler") or config.get("cluster"):
        return 1
    return max(1, missing_runs(wildcards.preset, wildcards.figure))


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
