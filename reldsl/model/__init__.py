"""Syntax trees to a checked model: names, imports, sizes, units and the dependency graph."""
