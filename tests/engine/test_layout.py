import numpy as np

from streamod.config import Config
from streamod.engine.parameters.layout import StateLayout
from streamod.engine.setup.context import Context
from streamod.engine.setup.defaults import Member
from streamod.estimation.model.state import Prior


def test_a_prior_that_has_lost_a_column_gets_a_square_root_again():
    """As when a track is resumed after a sensor fault has ended. The kernels would read beyond any other root."""
    layout = StateLayout(Context(Config()), (Member.of("A", np.array([7e6, 0.0, 0.0, 0.0, 5e3, 5.7e3])),), ())
    size = len(layout.columns)
    root = np.delete(np.triu(np.random.default_rng(0).normal(size=(size + 1, size + 1))), 7, axis=1)
    conformed = layout.conform(layout.columns, Prior(0, np.zeros(size), root)).root
    assert conformed.shape == (size, size)
    np.testing.assert_allclose(conformed.T @ conformed, root.T @ root, atol=1e-12)
