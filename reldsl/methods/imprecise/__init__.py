"""Bounds over interval and fuzzy parameters, around any inner analysis."""
