"""A bulk-flow model of a honeycomb gas seal, and studies of it. An example, not a design tool."""

from ._dynamics import coefficients
from ._studies import TRUTH, build_study

__all__ = ["TRUTH", "build_study", "coefficients"]
