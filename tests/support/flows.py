"""Cases and checks that the tests of flows share."""

import numpy as np
from scipy import stats

import gpurdm
from bench.made_up import METRES

from . import FALSE_ALARM, SIGMAS, p_value

EVERYWHERE = {"everywhere": True, "mass": 1.0}


def flow_case(files, source, times, flow=(), output=(), **keys):
    usual = {
        "seed": 1,
        "particles": 20_000,
        "source": source,
        "output": {"times": times, **dict(output)},
    }
    return usual | {"flow": {"files": files, **dict(flow)}} | keys


def run_flow(*arguments, **keys):
    return gpurdm.run(flow_case(*arguments, **keys))


def at(x, y, **keys):
    """A source, by its metres from the corner of a made-up ROMS grid."""
    return {"lon": np.divide(x, METRES).tolist(), "lat": np.divide(y, METRES).tolist(), **keys}


def box(name, x, y):
    corners = [[x[0], y[0]], [x[1], y[0]], [x[1], y[1]], [x[0], y[1]]]
    return {"name": name, "polygon": (np.array(corners) / METRES).tolist()}


def counts(result, time=-1):
    """Of particles of one weight, in each cell."""
    frame = result.isel(time=time)
    mass = (frame.concentration * frame.volume).fillna(0).values
    return np.rint(mass / float(frame.mass_released) * result.attrs["particles"])


def assert_mixed(result, amounts=None):
    """By volume, or by the amounts given; and none is where there is no fluid."""
    found, amounts = counts(result), result.volume[-1].values if amounts is None else amounts
    assert found.sum() == result.attrs["particles"]
    for axes in ((), (0,), (1, 2)):
        expected = amounts.sum(axes).ravel() / amounts.sum()
        assert p_value(np.append(found.sum(axes).ravel(), 0), expected) > FALSE_ALARM


def assert_nothing_gathers(result, amounts=None):
    """Clean fluid comes in by the open edges, so a cell may only fall short of where it began."""
    amounts = result.volume.values if amounts is None else amounts
    found, level = counts(result), result.attrs["particles"] / amounts[0].sum()
    assert found.sum() == round(float(result.mass_remaining[-1]) * result.attrs["particles"])
    for axes in ((), (0,), (1, 2)):
        chance = stats.poisson.sf(found.sum(axes) - 1, level * amounts[-1].sum(axes))
        assert chance.min() > FALSE_ALARM / chance.size


def assert_within(found, expected, stderr, share):
    """A share of the value is the step's, and the rest is the noise's."""
    assert (np.abs(found - expected) <= share * np.abs(expected) + SIGMAS * stderr).all()
