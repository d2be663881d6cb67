"""Numerical kernels of probability: tail-safe transforms, multinormal and quadratic-form integrals."""
