"""Where runs are computed: local workers, a dask cluster that is already there, or a batch queue."""

import os
from typing import TYPE_CHECKING

from heqcore.clusters.existing import ExistingPool
from heqcore.clusters.local import LocalPool
from heqcore.clusters.pool import Pool
from heqcore.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def choose_pool(
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | os.PathLike[str] | None = None,
    device: str = "auto",
) -> Pool:
    choices = {"client": client, "workers": workers, "scheduler": scheduler, "cluster": cluster}
    if len(given := [name for name, choice in choices.items() if choice is not None]) > 1:
        raise InputError(f"{' and '.join(given)} each say where to compute; give only one of them")
    if cluster is not None:
        from heqcore.clusters.batch import BatchPool  # It imports dask, which is slow.

        return BatchPool(cluster, device)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask Client, not a {type(client).__name__}")
    if (target := client or scheduler) is not None:
        return ExistingPool(target, device)
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a positive whole number, not {workers!r}")
    return LocalPool(workers, device)
