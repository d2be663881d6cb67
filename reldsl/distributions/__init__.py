"""Distribution families as formulas from a standard normal variable."""
