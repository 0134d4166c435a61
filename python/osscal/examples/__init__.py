"""Example simulators: `from osscal.examples import seal`."""

from . import seal

__all__ = ["seal"]
