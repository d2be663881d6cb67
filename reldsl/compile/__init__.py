"""Checked model to the problems that methods solve."""
