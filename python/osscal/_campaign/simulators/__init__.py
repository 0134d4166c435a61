"""From a run's values to its outputs, through a function or a command."""
