"""The public functions. All take and return xarray Datasets."""
