"""The parameters that go with a spline: the sensors' biases and the stations' positions, and no forces."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from streamod.earth.constants import EARTH_RADIUS_M
from streamod.engine.expectations import Member
from streamod.engine.follower import Snapshot
from streamod.engine.layout import Channel, Layout, Parameter
from streamod.engine.window import Checkpoint
from streamod.engine.world import World
from streamod.estimation.solver import Prior
from streamod.estimation.spline_readings import Sensors
from streamod.estimation.system import ABSENT
from streamod.kernels import Floats


class SplineLayout(Layout):
    @classmethod
    def of(cls, world: World, name: str, channels: Sequence[Channel]) -> Self:
        names = dict.fromkeys([name, *(each for channel in channels for each in channel.sensor.objects)])
        return cls(
            world, tuple(Member(each, 2 * EARTH_RADIUS_M, 2 * EARTH_RADIUS_M) for each in names), tuple(channels)
        )

    @cached_property
    def sensors(self) -> Sensors:
        sigmas: dict[int, float] = {}
        for (sensor, _), record in zip(self.channels, self.system.channels, strict=True):
            sigmas |= zip(record["bias_columns"], np.multiply(sensor.bias_sigmas, sensor.kind.to_si), strict=False)
            for name, column in zip((sensor.observer, sensor.second_observer), record["site_columns"], strict=True):
                if name and column != ABSENT:
                    sigmas |= dict.fromkeys(
                        range(column, column + 3), self.world.config.stations[name].position_sigma_m
                    )
        columns = np.array(sorted(sigmas.keys() - {ABSENT}), np.int64)
        return Sensors(self.system.channels, self.world.sites, columns, np.array([sigmas[each] for each in columns]))

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for parameter in super().parameters if parameter.column in self.sensors.columns]

    def snapshot(self, index: int, time_ns: int, parameters: Floats, covariance: Floats) -> Snapshot:
        """From the parameters in their prior sigmas."""
        mean, sigmas, own = np.zeros(len(self.columns)), np.zeros(len(self.columns)), self.sensors
        mean[own.columns], sigmas[own.columns] = parameters * own.sigmas, np.sqrt(covariance.diagonal()) * own.sigmas
        return Snapshot(self, Checkpoint(index, self.columns, Prior(time_ns, mean, np.diag(sigmas))))
