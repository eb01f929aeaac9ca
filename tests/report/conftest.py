"""Results that hold the true model, which spares the time of fitting it."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import lemjax as lj
from lemjax.fitting.options import Options


@pytest.fixture(scope="session")
def result_of():
    def make(model, forest, correction="censoring", **fields):
        settings = Options(init=model, correction=correction).settings(None) | {"restarts": 1}
        defaults = {
            "log_likelihood": -100.0,
            "parameters": 7,
            "status": "converged",
            "growth_rate": 0.029,
            "cells": len(forest),
            "complete": int(forest.complete.sum()),
            "time_unit": forest.time_unit,
            "traces": {"em": np.array([-150.0, -101, -100])},
        }
        return lj.Result(model=model, forest=forest, settings=settings, **defaults | fields)

    return make


@pytest.fixture(scope="session")
def hostile():
    """Text that would be markup in a page, and broken mathtext in a figure."""
    return '_"><script>alert(1)</script>$\\frac^$'


@pytest.fixture(scope="session")
def discrete(result_of, hostile):
    """Two states with death, coupled sisters and a feature."""
    model = lj.Discrete(
        joint=[[[0.6, 0.1], [0.1, 0.2]], [[0.25, 0.05], [0.05, 0.65]]],
        lifetime=lj.Gamma(shape=[5, 10], rate=[0.25, 0.25]),
        death_rate=[0.002, 0.001],
        features={hostile: {"mean": [1, 4], "sd": [0.5, 1]}},
    )
    return result_of(model, lj.simulate(model, end_time=150, roots=150, time_unit=hostile))


@pytest.fixture(scope="session")
def continuous(result_of):
    """An oscillating state with coupled sisters and a feature, in a table of durations."""
    model = lj.Gaussian(
        A=[[0, -0.5], [0.5, 0]],
        offset=3,
        state_variance=0.02,
        noise_variance=0.01,
        shared_covariance=0.01,
        features={"size": {"mean": 2, "loading": [1, 0], "sd": 0.1}},
    )
    return result_of(model, lj.simulate(model, generations=7, roots=8, time_unit="h"), "none")


@pytest.fixture
def ax():
    return Figure().add_subplot()
