"""The method table and the plans that run it."""
