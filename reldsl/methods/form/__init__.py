"""Methods built on derivatives at one point or a few."""
