"""The live page."""

from streamod.service.dashboard.dashboard import Dashboard

__all__ = ["Dashboard"]
