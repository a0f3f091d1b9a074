"""`fit`, with the inputs and the results of `replay`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

from streamod.api.arguments import ConfigLike, as_config
from streamod.api.progress import progress_bar
from streamod.api.reading import Data, whole_batch
from streamod.api.refusals import warn_of
from streamod.api.run import Run, run_of
from streamod.config import Config
from streamod.engine.output import Answers
from streamod.engine.setup.context import Context
from streamod.fitting import fit as batch_fit
from streamod.fitting import result
from streamod.formats.hints import Hints
from streamod.messages import Refusal
from streamod.service.replay import Output


class Fit(result.Fit):
    """What `fit` gives: the pair `messages` (a list of `Message`) and `ephemeris` (a list of `Ephemeris`)."""

    _config = Config()

    @cached_property
    def run(self) -> Run:
        """The same as columns, plots and orbits. For an exact orbit near a burn, fit with `cut_at_burns=True`."""
        return run_of(Context(self._config), [Output(Answers.of(self.messages), {}, self.ephemeris)])


def fit(
    measurements: Data,
    config: ConfigLike = None,
    method: Literal["spline", "dynamic"] = "dynamic",
    *,
    step_s: float = 10.0,
    sources: Sequence[str] | None = None,
    cut_at_burns: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit each object's whole arc at once, as `streamod fit` does. Refusals give a `RefusalWarning`.

    Args:
        measurements: What `read` gives, or anything that it takes, in any order.
        config: As for `read`.
        method: An orbit under the forces, or a B-spline of position.
        step_s: The seconds between the ephemeris's states.
        sources: Where each measurement came from, for its `Refusal`.
        cut_at_burns: As for `Engine.take_ephemeris`.
        progress: As for `read`.
        options: The method's own, as the command has them.

    Raises:
        FitError: If the measurements do not determine an orbit.
    """
    config = as_config(config)
    batch = whole_batch(measurements, Hints(config=config), progress, sources, "feed")
    with progress_bar("fitting", progress):
        found = batch_fit.fit(
            batch.records, config, method, step_s=step_s, sources=batch.sources, cut_at_burns=cut_at_burns, **options
        )
    warn_of([each for each in found.messages if type(each) is Refusal], "The fit's .run.refusals has them all.")
    fitted = Fit(*found)
    fitted._config = config
    return fitted
