"""Names and lays out everything that a track estimates, and builds the `System` that the kernels read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streamod.dynamics.forces import SPACECRAFT
from streamod.dynamics.gravity import field_table
from streamod.dynamics.parameters import FORCE_PARAMETERS, OWN_COLUMNS, own_column
from streamod.dynamics.thrust import NO_THRUST
from streamod.earth.constants import EARTH_RADIUS_M
from streamod.earth.time import NEVER
from streamod.engine.ingest.sensors import Channel
from streamod.engine.parameters.columns import Columns, ColumnTable, Parameter
from streamod.engine.parameters.forces import add_force_parameter, add_orbit, force_scales, spacecraft
from streamod.engine.parameters.receiver import add_receiver
from streamod.engine.parameters.sensors import Offset, PeriodicBias, add_channel, add_offsets
from streamod.engine.setup import defaults
from streamod.engine.setup.context import Context
from streamod.engine.setup.defaults import Member
from streamod.estimation.model.state import (
    ABSENT,
    ACCELERATION_NOISE,
    BURST,
    CHANNEL,
    IMPULSE_NOISE,
    NOISE,
    THRUST_NOISE,
    Prior,
    System,
)
from streamod.estimation.noise.variance_components import consider_variances_m2
from streamod.measurements.gnss import CODE, PHASE, SIGNAL
from streamod.measurements.passes import TrackingPass, new_passes
from streamod.numerics.jit import Flags, Floats, Integers, Record, Records
from streamod.numerics.square_root import triangular_root


@dataclass(frozen=True)
class StateLayout:
    context: Context
    members: tuple[Member, ...]
    channels: tuple[Channel, ...] = ()
    tuned: Mapping[str, Record] = field(default_factory=dict)
    periodic_biases: Mapping[str, PeriodicBias] = field(default_factory=dict)
    passes: tuple[TrackingPass, ...] = ()
    offsets: tuple[Offset, ...] = ()
    slots: Mapping[int, int] = field(default_factory=dict)  # by GNSS channel: how many arcs it can hold, if not one

    @cached_property
    def _laid_out(self) -> tuple[ColumnTable, System]:
        return _lay_out(self)

    @property
    def _table(self) -> ColumnTable:
        return self._laid_out[0]

    @property
    def system(self) -> System:
        return self._laid_out[1]

    @property
    def columns(self) -> Columns:
        return self._table.columns

    @property
    def parameters(self) -> list[Parameter]:
        return self._table.parameters

    @cached_property
    def precision_m(self) -> float:
        """The best sensor's sigma, as a distance."""
        range_m = max(self.members[0].size_m - EARTH_RADIUS_M, 1e6)  # a typical slant range
        return min((channel.sigma_as_distance_m(range_m) for channel in self.channels), default=10.0)

    @property
    def relinearisation_m(self) -> float:
        return defaults.relinearisation_m(self.precision_m)

    @property
    def periodic_count(self) -> int:
        return sum(len(periodic_biases.rates_rad_s) for periodic_biases in self.periodic_biases.values())

    @cached_property
    def channels_with_passes(self) -> list[int]:
        return [index for index, channel in enumerate(self.channels) if channel.sensor.pass_sigmas]

    def covering(self, observations: Records) -> "StateLayout":
        """With columns for every pass and every GNSS arc among these observations."""
        passes = new_passes(observations, self.channels_with_passes, self.passes)
        return replace(self.with_slots_for(observations), passes=(*self.passes, *passes))

    @cached_property
    def has_gnss(self) -> bool:
        return any(channel.sensor.kind.is_gnss for channel in self.channels)

    def lack_slots(self, observations: Records) -> Flags:
        """Which observations are of a GNSS arc that has no column yet."""
        limits = np.full(max(len(self.channels), observations["channel"].max(initial=0) + 1), NEVER)
        for index, channel in enumerate(self.channels):
            if channel.sensor.kind.code in (CODE, PHASE):
                limits[index] = self.slots.get(index, 1)
        return np.asarray(observations.view(SIGNAL)["slot"] >= limits[observations["channel"]])

    def with_slots_for(self, observations: Records) -> "StateLayout":
        """This very one, if it has them."""
        if not self.has_gnss or not (lacking := self.lack_slots(observations)).any():
            return self
        signals = observations.view(SIGNAL)
        needed = sorted(zip(signals["channel"][lacking].tolist(), (signals["slot"][lacking] + 1).tolist(), strict=True))
        return replace(self, slots={**self.slots, **dict(needed)})

    def with_noises(self, noises: Records) -> "StateLayout":
        return replace(self, tuned=dict(zip(self._table.noise_indices, noises, strict=True)))

    def conform(self, columns: Columns, prior: Prior) -> Prior:
        """A prior over other `columns`, put in this layout; what it lacks gets its default."""
        if columns == self.columns and len(prior.root) == len(columns):  # a root that has lost columns is not square
            return prior
        known = self.rearranged(columns, np.ones(len(columns))) == 1
        factor = np.vstack([self.rearranged(columns, prior.root), np.diag(self._table.sigmas)[~known]])
        return Prior(prior.node_ns, self.rearranged(columns, prior.mean), triangular_root(factor))

    def rearranged(self, columns: Columns, values: Floats) -> Floats:
        """`values` [..., column] over other `columns`, put in this layout; what they lack is zero."""
        places = {column: index for index, column in enumerate(columns)}
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        return np.ascontiguousarray(padded[..., [places.get(column, -1) for column in self.columns]])


def orbit_columns(name: str) -> Columns:
    return tuple((f"objects.{name}.orbit", axis) for axis in range(6))


def _add_members(table: ColumnTable, layout: StateLayout, records: Records) -> Integers:
    """Adds the orbits, then each member's force parameters, then the shared ones. Returns `System.own_columns`."""
    own = np.full((len(layout.members), OWN_COLUMNS), ABSENT)
    for index, member in enumerate(layout.members):
        own[index, :6] = add_orbit(table, member, layout.has_gnss) + np.arange(6)
    for shared in (False, True):
        parameters = [parameter for parameter in FORCE_PARAMETERS if parameter.shared == shared]
        for index, member in enumerate(layout.members):
            scales = force_scales(layout.context.config, member, records[index])
            for parameter in parameters:
                if (column := add_force_parameter(table, parameter, member, scales)) != ABSENT:
                    components = np.arange(parameter.size)
                    own[index, own_column(parameter.name) + components] = column + components
    return own


def _lay_out(layout: StateLayout) -> tuple[ColumnTable, System]:
    """Fills in the columns and the noises, in the order that `System` wants."""
    context = layout.context
    table = ColumnTable(layout.tuned)
    names = [member.name for member in layout.members]
    records = np.array(
        [spacecraft(context.config, member, layout.precision_m) for member in layout.members], SPACECRAFT
    )
    own = _add_members(table, layout, records)
    channels = [
        add_channel(table, context, names, channel, layout.periodic_biases.get(channel.sensor.name))
        for channel in layout.channels
    ]
    for index, ((sensor, _), record) in enumerate(zip(layout.channels, channels, strict=True)):
        if sensor.kind.is_gnss:
            member = layout.members[record["member"]]
            add_receiver(table, record, sensor, context.config.object(member.name), member, layout.slots.get(index, 1))
    offsets = add_offsets(table, context, layout.channels, layout.passes, layout.offsets)
    system = System(
        records,
        own,
        np.array(table.column_noises),
        np.array(table.noises, NOISE),
        np.array(channels, CHANNEL),
        offsets,
        context.sites,
        NO_THRUST,
        np.zeros(0, IMPULSE_NOISE),
        np.zeros(0, THRUST_NOISE),
        np.zeros(0, ACCELERATION_NOISE),
        np.zeros(0, BURST),
        np.zeros((len(own), 3)),
        field_table(),
    )
    for index in range(len(names)):
        system.consider_m2[index] = consider_variances_m2(system, index)
    return table, system
