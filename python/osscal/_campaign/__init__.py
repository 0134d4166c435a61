"""Planning runs, making them with a simulator, and keeping every finished one."""
