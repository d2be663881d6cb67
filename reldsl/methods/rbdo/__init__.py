"""Reliability-based design optimisation."""
