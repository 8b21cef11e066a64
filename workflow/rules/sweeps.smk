rule pool:
    """Compute the missing runs of all sweeps together, longest first, so that no core idles.

    This goes first and takes every core, which leaves the sweep jobs only their collecting to do.
    """
    input:
        lambda w: [declared(sweep_file(w.results, name)) for name in pooled(w.results)],
    output:
        temp(touch("{results}/.pooled")),
    log:
        "{results}/logs/pool.log",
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
        store=lambda w: store(w.results),
    shell:
        # The progress bar and any error go to the terminal. What fails is left to its own sweep's job.
        "{params.python:q} -m heqcore sweep {input:q} --store {params.store:q} --recompute-outdated"
        " {resources.where:q} --device {resources.device:q} > {log:q} || test $? = 1"


rule sweep:
    """Compute the missing runs of one experiment, and collect all its runs into a dataset."""
    input:
        file=lambda w: declared(sweep_file(w.results, w.figure)),
        read=lambda w: list(map(declared, files_read(w.results, w.figure))),
    output:
        directory("{results}/data/{figure}.zarr"),
    log:
        "{results}/logs/sweep_{figure}.log",
    conda:
        "../envs/python.yaml"
    threads: sweep_threads
    resources:
        where=where_to_compute,
        device=config["device"],
        gpu=gpus_needed,
    params:
        python=PYTHON,
        store=lambda w: store(w.results),
        one_run=lambda w: [] if is_sweep(w.results, w.figure) else ["--set=sweep={}"],
        numerics=NUMERICS_REVISION,
        generation_file=generation_file,
        generation=lambda w: generation(generation_file(w), w.results, w.figure),
    shell:
        # The dataset is written even if some runs have failed.
        "{params.python:q} -m heqcore sweep {input.file:q} {params.one_run:q} -o {output:q} --store {params.store:q}"
        " --recompute-outdated {resources.where:q} --device {resources.device:q} > {log:q} || test -e {output:q};"
        " echo {params.generation} > {params.generation_file:q}"
