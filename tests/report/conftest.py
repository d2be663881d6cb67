import pytest
from matplotlib.figure import Figure

import reldsl

MARGIN = """
const P: kN = 4
random R: kN ~ Normal(mean=9, std=0.6)
random S: kN ~ Normal(mean=P, std=0.8)
let reserve: kN = R - S
limit g = R - S
limit h = R - 1.25 * S
require beta(g) >= 3
"""


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="session")
def margin_text():
    """g is normal with standard deviation 1, so its beta is 9 - P, and R and S have the importances 0.36 and 0.64."""
    return MARGIN


@pytest.fixture(scope="session")
def margin():
    return reldsl.loads(MARGIN)
