"""The expression graph: evaluation, derivatives, ranges and structure."""
