"""Methods that estimate from random points."""
