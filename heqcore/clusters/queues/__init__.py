"""What differs between batch systems: their directives, their commands and their words.

Each job asks for its cores and memory on one node: by --cpus-per-task and --mem on Slurm, select on PBS,
nodes on Torque, -pe and mem_free on SGE, and span, -M and rusage on LSF. Jobs may go to another Slurm
cluster (-M other) or PBS server.
"""
