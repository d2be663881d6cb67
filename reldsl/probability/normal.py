"""Constants of the standard normal distribution that every layer shares."""

LARGEST_BETA = 38.4
"""The probability beyond this index is the smallest that a float can hold, about 1e-323."""
Z95 = 1.959963984540054
"""The half-width of a two-sided 95 % interval, in standard errors."""
