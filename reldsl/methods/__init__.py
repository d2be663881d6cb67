"""Reliability methods. They see a Problem and know nothing of the language."""
