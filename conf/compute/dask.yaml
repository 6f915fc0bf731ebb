# Starts this many workers here, unless `address` names a running scheduler.
engine: dask
workers: 2
address: null
