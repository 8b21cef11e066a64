rule figure:
    """Draw one figure from its dataset."""
    input:
        data=rules.sweep.output,
        script=SCRIPTS / "draw.py",
        modules=[
            SCRIPTS / "figures/{figure}.py",
            SCRIPTS / "figures/layouts.py",
            SCRIPTS / "measure.py",
        ],
    output:
        pdf="results/{preset}/figures/{figure}.pdf",
        png=report(
            "results/{preset}/figures/{figure}.png",
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{figure}"},
        ),
    log:
        "results/{preset}/logs/figure_{figure}.log",
    conda:
        "../envs/python.yaml"
    params:
        python=PYTHON,
        library=library_digest("analysis", "plots"),
    shell:
        "{params.python:q} {input.script:q} {wildcards.figure} {wildcards.preset} {input.data:q} {output:q}"
        " 2>&1 | tee {log:q}"


rule claims:
    """Judge the paper's claims, and tabulate the run times."""
    input:
        data=expand(rules.sweep.output, figure=FIGURES, allow_missing=True),
        script=SCRIPTS / "summarize.py",
        modules=[*sorted(SCRIPTS.glob("claims/*.py")), SCRIPTS / "measure.py"],
    output:
        page=report(
            "results/{preset}/claims.md",
            caption="../report/claims.rst",
            category="Claims",
        ),
        claims="results/{preset}/tables/claims.csv",
        run_times="results/{preset}/tables/run_times.csv",
    log:
        "results/{preset}/logs/claims.log",
    conda:
        "../envs/python.yaml"
    params:
        python=PYTHON,
        library=library_digest("analysis"),
    shell:
        "{params.python:q} {input.script:q} {wildcards.preset} {input.data:q} --page {output.page:q}"
        " --claims {output.claims:q} --run-times {output.run_times:q} 2>&1 | tee {log:q}"
