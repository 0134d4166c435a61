"""What runs in osscal's own processes: the workers that call a function, and the watchdog.

It stands outside the package, whose import takes a second, and imports nothing of it. A worker is
then as quick to start, and to replace after a timeout, as the simulator allows.
"""
