"""Running a design through a simulator, and keeping every finished run."""

from .campaign import run_campaign, simulate

__all__ = ["run_campaign", "simulate"]
