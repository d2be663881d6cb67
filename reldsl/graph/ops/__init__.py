"""The operations, one record each. `graph/operation.py` says what a record holds."""
