import numpy as np
import pandas as pd
import pytest

from torch_etpf.monitoring.averages import StrideMean, TrailingMean


@pytest.mark.parametrize("window", [1, 4, 50])
def test_blocks_give_the_rolling_mean_of_pandas(window):
    values = np.random.default_rng(0).normal(size=(20, 2))
    values[[0, 7, 8], 1] = np.nan
    mean = TrailingMean(window)
    found = np.concatenate([mean(block) for block in np.split(values, [1, 3, 12])])
    expected = pd.DataFrame(values).rolling(window, min_periods=1).mean().mask(np.isnan(values))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("stride", [1, 2, 5])
def test_blocks_give_the_group_means_of_pandas(stride):
    values = np.random.default_rng(0).normal(size=(20, 2))
    values[[0, 6, 7, 9], 1] = np.nan
    mean, numbers = StrideMean(), np.arange(1, 21)
    found = [
        mean(values[block - 1], np.flatnonzero(block % stride == 0))
        for block in np.split(numbers, [1, 3, 10, 12])
    ]
    expected = pd.DataFrame(values).groupby((numbers - 1) // stride).mean()
    np.testing.assert_allclose(np.concatenate(found), expected)
