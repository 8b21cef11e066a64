# Reproduces the paper: snakemake --cores N [--config preset=quick]. See config/README.md.


include: "workflow/Snakefile"


# An included file cannot set the default target.
rule paper:
    input:
        rules.all.input,
