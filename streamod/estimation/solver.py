"""The best orbit for a span of readings: an iterated smoother that relinearises, screens and, if asked, tunes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamod.dynamics.propagator import PropagationError
from streamod.earth.sky import Almanac
from streamod.estimation.linear import Guide, LinearModel, linearise, process_noise
from streamod.estimation.smoother import smoothed_offsets
from streamod.estimation.spells import respelled, spell_charge, spell_factors, spell_growth
from streamod.estimation.square_root import GATE
from streamod.estimation.sweep import Disturbances, Sweep, disturbances, sweep
from streamod.estimation.system import System
from streamod.estimation.tuning import correlated_fix_noises, prior_deviance, retuned
from streamod.kernels import Flags, Floats, Integers, Records

FAILURES = (PropagationError, np.linalg.LinAlgError)  # how a solve can come to nothing

MOST_LINEARISATIONS = 12
FARTHEST_CORRECTION_M = 1e9
GROSS_SURPRISE = 10.0
MOST_ROUNDS = 10
SETTLED_LOG_VARIANCE = 0.25
TAU_FACTOR = 1.8


class Prior(NamedTuple):
    node_ns: int
    mean: Floats
    root: Floats


class Problem(NamedTuple):
    almanac: Almanac
    prior: Prior
    readings: Records
    used: Flags  # the verdicts to start from
    owners: Integers  # for each raw reading, its place among `readings`, where dense ones are averaged
    end_ns: int
    linear_m: float  # the position error up to which one linearisation will do

    def used_as_in(self, ending: "Solution") -> Flags:
        """The verdicts, with those of a solution for the last of the readings."""
        used, verdicts = self.used.copy(), ending.raw_verdicts
        used[self.owners[len(self.owners) - len(verdicts) :]] = verdicts
        return used


@dataclass(frozen=True)
class Solution:
    """One linearisation of a problem, with one choice of noises and of the readings to use."""

    problem: Problem
    system: System
    model: LinearModel
    used: Flags

    @cached_property
    def row_times_ns(self) -> Integers:
        return np.asarray(self.problem.readings["time_ns"][self.model.rows.readings])

    @cached_property
    def run(self) -> Sweep:
        rows, prior = self.model.rows, self.problem.prior
        bending = rows.curvatures_per_m2 * (self.problem.linear_m / 10) ** 2  # matters only beside a zenith or a pole
        factors = self.system.noises["variance"][rows.noises] * spell_factors(
            self.system.spells, self.row_times_ns, rows.noises
        )
        variances = rows.stated_variances * factors + bending**2
        noise = process_noise(self.system, self.model.steps.nodes_ns)
        return sweep(self.model, noise, prior.mean, prior.root, variances, self.used[rows.readings])

    @cached_property
    def disturbances(self) -> Disturbances:
        return disturbances(self.model, self.run)

    @cached_property
    def offsets(self) -> Floats:
        return smoothed_offsets(self.model, self.run)

    @cached_property
    def gates(self) -> Floats:
        return np.asarray(np.take(GATE, self.system.channels["size"])[self.problem.readings["channel"]])

    @cached_property
    def surprises(self) -> Floats:
        """Each reading's chi-square against the orbit from all the others, as a share of its gate."""
        squares = self.disturbances.row_scores**2 / self.disturbances.row_information
        return np.asarray(np.bincount(self.model.rows.readings, squares, len(self.used)) / self.gates)

    @property
    def raw_verdicts(self) -> Flags:
        """An average that is left out says nothing against any one of its readings."""
        return np.asarray(
            (self.used | (np.bincount(self.problem.owners, minlength=len(self.used)) > 1))[self.problem.owners]
        )

    @property
    def guide(self) -> Guide:
        return Guide(self.model.steps.nodes_ns[:-1], self.model.steps.references + self.offsets)

    @cached_property
    def correction_m(self) -> float:
        """How far the smoothed orbits are from the ones that they were linearised about."""
        orbits = self.offsets[:, : self.system.orbit_size].reshape(-1, 6)
        return float(np.sqrt(np.einsum("ij,ij->i", orbits[:, :3], orbits[:, :3]).max()))

    @property
    def converged(self) -> bool:
        return self.correction_m <= self.problem.linear_m

    @cached_property
    def cost(self) -> float:
        """Minus twice the log-likelihood, with a reading that is left out costing what one at its gate would."""
        left_out = self.gates[~self.used].sum() + np.log(self.run.variances[~self.run.used]).sum()
        return float(self.run.deviance() + left_out + spell_charge(self.system.spells, self.problem.prior.node_ns))


def linearised(problem: Problem, system: System, guide: Guide, used: Flags | None = None) -> Solution:
    prior = problem.prior
    model = linearise(system, problem.almanac, prior.node_ns, prior.mean, guide, problem.readings, problem.end_ns)
    return Solution(problem, system, model, problem.used if used is None else used)


def solve(problem: Problem, system: System, guide: Guide, used: Flags | None = None) -> Solution:
    """Gauss-Newton from `guide`. Raises `PropagationError` if no orbit comes of it; may not have `converged`."""
    return improved(linearised(problem, system, guide, used), tune=False)


def improved(solution: Solution, *, tune: bool) -> Solution:
    for _ in range(MOST_LINEARISATIONS):
        if solution.converged:  # before that, the linearisation's errors would pass for gross ones
            solution = screened(solution, tune)
            if solution.converged:
                break
        solution = _relinearised(solution)
    return solution


def _relinearised(solution: Solution) -> Solution:
    steps = solution.model.steps
    if not solution.correction_m < FARTHEST_CORRECTION_M:
        raise PropagationError
    for share in (1.0, 0.25, 0.05):
        guide = Guide(steps.nodes_ns[:-1], steps.references + share * solution.offsets)
        try:
            return linearised(solution.problem, solution.system, guide, solution.used)
        except PropagationError:
            continue
    raise PropagationError


def screened(solution: Solution, tune: bool) -> Solution:
    """Repeat until the verdicts on the readings, the bad spells and, if they are being tuned, the noises settle."""
    taus_tried = not tune
    for _ in range(MOST_ROUNDS):
        used, system, model, run, found = (
            _verdicts(solution),
            solution.system,
            solution.model,
            solution.run,
            solution.disturbances,
        )
        noises = retuned(system, model, run, found) if tune else system.noises
        if tune and solution.surprises[solution.used].max(initial=0) > GROSS_SURPRISE:
            # Enough process noise would explain any gross error, so that must wait until they are out.
            processes = system.column_noises[system.column_noises >= 0]
            noises[processes] = system.noises[processes]
        growth = np.log(noises["variance"] / system.noises["variance"])
        if growth.max() < 1:  # while the usual level is far off, every block would look like a spell
            found_spells = respelled(system, model, solution.row_times_ns, run, found)
            growth = np.append(growth, spell_growth(system.spells, found_spells))
            system = system._replace(spells=found_spells)
        if growth.max() > 1:  # what looks gross may only be noise that is about to be allowed for
            used |= solution.used
        system, settled = system._replace(noises=noises), np.abs(growth).max() < SETTLED_LOG_VARIANCE
        settled &= np.array_equal(used, solution.used)
        if tune or not settled:
            solution = replace(solution, system=system, used=used)
        if settled and not taus_tried:
            taus_tried, before, solution = True, solution, _with_better_taus(solution)
            settled = solution is before
        if settled:
            break
    return solution


def _verdicts(solution: Solution) -> Flags:
    """Drop only the worst of each neighbourhood: a gross error makes the readings around it look bad too."""
    surprises, used = solution.surprises, solution.used
    in_use = np.where(used, surprises, 0.0)
    if (in_use <= 1).all():
        return np.asarray(used | (surprises < 1))
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(in_use, 3), 7).max(axis=1)
    worst = (in_use > max(1.0, in_use.max() / 4)) & (in_use >= nearby)
    return np.asarray(np.where(used, ~worst, surprises < 1))


def _with_better_taus(solution: Solution) -> Solution:
    def cost(candidate: Solution) -> float:
        return candidate.run.deviance() + prior_deviance(candidate.system.noises)

    if (present := correlated_fix_noises(solution.system)).any():
        for factor in (TAU_FACTOR, 1 / TAU_FACTOR):
            noises = solution.system.noises.copy()
            noises["tau_s"][present] *= factor
            if cost(candidate := replace(solution, system=solution.system._replace(noises=noises))) < cost(solution):
                return candidate
    return solution
