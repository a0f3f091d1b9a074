"""What a reader may need to know beyond the bytes."""

from dataclasses import dataclass, field

from streamod.earth.time import Clock, clock
from streamod.engine.config import Config, ConfigError


@dataclass(frozen=True, kw_only=True)
class Hints:
    """`object` and `observer` stand in where a file names none. The config tells stations from satellites."""

    config: Config = field(default_factory=Config)
    object: str | None = None
    observer: str | None = None

    @property
    def clock(self) -> Clock:
        path = self.config.earth.leap_seconds_file
        try:
            return clock(path)
        except (OSError, ValueError) as error:
            raise ConfigError(f"earth.leap_seconds_file: {path}: {getattr(error, 'strerror', error)}") from None


NO_HINTS = Hints()
