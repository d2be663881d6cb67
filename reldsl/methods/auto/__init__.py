"""The default method: prove, integrate, or explore and then sample."""
