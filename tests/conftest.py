import os

import numpy as np
import pytest
from hypothesis import Phase, settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", phases=[Phase.generate], derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
