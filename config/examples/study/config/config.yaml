# Where the runs are computed. With neither key set, on local workers, one for each of --cores.
scheduler: null # the address of a running dask scheduler
cluster: null # a cluster file for a batch queue, as for `heq sweep --cluster`
device: auto # or cpu, cuda, cuda:N
