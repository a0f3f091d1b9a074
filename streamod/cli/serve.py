"""`streamod serve`."""

import asyncio
from pathlib import Path

from streamod.cli.process import say
from streamod.formats.config_file import load_config
from streamod.service.serve import serve
from streamod_adapters import Address


def run_serve(config_file: Path, inputs: list[str], outputs: list[str]) -> None:
    config = load_config(config_file)
    sources, targets = (", ".join(str(Address.parse(url)) for url in urls) for urls in (inputs, outputs))
    asyncio.run(serve(config, inputs, outputs, ready=lambda: say(f"ready: from {sources} to {targets}")))
