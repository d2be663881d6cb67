"""Methods that spend few solver calls."""
