"""Reliability methods. They see a LimitState and know nothing of the language."""
