"""The distribution of responses: moments, quantiles and the ends of the support."""
