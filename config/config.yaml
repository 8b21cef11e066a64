# The folder in config/ whose sweep files are run: paper, quick, tiny or one of your own.
preset: paper

# Where the runs are computed. With neither key set, on local workers, one for each of --cores.
scheduler: null # the address of a running dask scheduler
cluster: null # a cluster file for a batch queue, as for `heq sweep --cluster`
device: auto # or cpu, cuda, cuda:N
