"""Work on dask.distributed, which is imported only when a cluster is asked for."""
