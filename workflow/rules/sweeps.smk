rule pool:
    """Compute the missing runs of all figures together, longest first, so that no core idles.

    This goes first and takes every core, which leaves the sweep jobs only their collecting to do.
    """
    input:
        lambda wildcards: [sweep_file(wildcards.preset, figure) for figure in FIGURES],
    output:
        temp(touch("results/{preset}/.pooled")),
    log:
        "results/{preset}/logs/pool.log",
    priority: 1
    conda:
        "../envs/python.yaml"
    threads: ALL_CORES
    resources:
        where=where_to_compute,
        device=config["device"],
        gpu=gpus_needed,
    params:
        python=PYTHON,
        store=store,
    shell:
        # The progress bar and any error go to the terminal, through standard error.
        "{params.python:q} -m heqcore sweep {input:q} --store {params.store:q} --recompute-outdated"
        " {resources.where:q} --device {resources.device:q} > {log:q}"


rule sweep:
    """Compute the missing runs of one figure, and collect all its runs into a dataset."""
    input:
        lambda wildcards: sweep_file(wildcards.preset, wildcards.figure),
    output:
        directory("results/{preset}/data/{figure}.zarr"),
    log:
        "results/{preset}/logs/sweep_{figure}.log",
    conda:
        "../envs/python.yaml"
    threads: sweep_threads
    resources:
        where=where_to_compute,
        device=config["device"],
        gpu=gpus_needed,
    params:
        python=PYTHON,
        store=store,
        runs=lambda wildcards: run_keys(wildcards.preset, wildcards.figure),
        numerics=NUMERICS_REVISION,
        generation_file=generation_file,
        generation=lambda wildcards: generation(
            generation_file(wildcards), wildcards.preset, wildcards.figure
        ),
    shell:
        "{params.python:q} -m heqcore sweep {input:q} -o {output:q} --store {params.store:q} --recompute-outdated"
        " {resources.where:q} --device {resources.device:q} > {log:q} && echo {params.generation} > {params.generation_file:q}"
