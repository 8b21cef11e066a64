# One Slurm job for each sweep and each figure:  snakemake --profile workflow/profiles/slurm
# This folder and the Python environment must be on a file system that the nodes share.
# Without an accounting database, add:  --slurm-status-command squeue --slurm-no-account
executor: slurm
jobs: 8
cores: 8 # the most that one sweep asks for, at one core a run
latency-wait: 60
retries: 2 # a job that ran out of time goes on from its checkpoints
default-resources:
  mem_mb: 1000 * (threads + 1)
  runtime: 60
  # slurm_partition: ...
  # slurm_account: ...
# With --config device=cuda, each sweep asks for one GPU. For more, with a worker on each:
# set-resources: {sweep: {gpu: 4}}
