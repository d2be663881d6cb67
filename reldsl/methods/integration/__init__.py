"""Methods that integrate or bound by the structure of the margin."""
