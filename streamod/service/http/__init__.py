"""The service's HTTP side: health, metrics, each object's latest state, and the live page."""

from streamod.service.http.server import Pages, http_server

__all__ = ["Pages", "http_server"]
