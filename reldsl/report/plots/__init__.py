"""Plots of results. Importing one imports matplotlib."""
