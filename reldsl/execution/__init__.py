"""Where work runs: threads or Dask, external solvers and their journal."""
