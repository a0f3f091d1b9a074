"""Reads the config from its TOML file."""

import tomllib
from pathlib import Path

import msgspec

from streamod.engine.config import Config, ConfigError


def load_config(path: str | Path) -> Config:
    """Read a TOML config. The files that it names are found relative to it."""
    path = Path(path)
    try:
        config = Config.from_dict(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    files = {
        key: str(path.parent / value)
        for key, value in msgspec.structs.asdict(config.earth).items()
        if key.endswith("_file") and value
    }
    return msgspec.structs.replace(config, earth=msgspec.structs.replace(config.earth, **files))
