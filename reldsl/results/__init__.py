"""Estimates to datasets, tables, plots and reports. The only builder of xarray objects."""
