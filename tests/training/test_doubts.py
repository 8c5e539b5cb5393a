import warnings

import pytest
import torch

import torch_etpf as etpf
from tests.training.problems import linear_data, linear_filter


def doubts_in_training(optimizer=torch.optim.SGD, stop=None, **options):
    """Each warning's text, and the number of steps that were finished before it."""
    model = linear_filter(analysis=etpf.Guarded(etpf.EnsembleTransform()))
    state, rows = linear_data(rows=12)
    wild, steps, found = etpf.Observations(rows.times, 30 * rows.values), [], []

    def count(step):
        steps.append(step)
        if step.number == stop:
            raise KeyboardInterrupt

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: found.append((str(message), len(steps)))
        optimizer = optimizer(model.parameters(), lr=1e-6)
        options |= {"epochs": 3, "window": 6, "batch_size": 2, "callbacks": [count]}
        try:
            etpf.fit(model, state, wild, optimizer, validation=(state, wild), **options)
        except KeyboardInterrupt:
            assert stop
    return found


@pytest.mark.parametrize(
    "optimizer", [torch.optim.SGD, lambda *a, **k: torch.optim.LBFGS(*a, **k, max_iter=2)]
)
def test_a_collapse_warns_at_once_and_the_guard_in_the_last_epoch(optimizer):
    (collapse, early), (guard, late) = doubts_in_training(optimizer)
    assert "collapsed weights" in collapse
    assert "guard against divergence" in guard
    assert (early, late) == (0, 8)


def test_a_resumed_training_does_not_warn_again(tmp_path):
    options = {"directory": tmp_path, "resume": True, "checkpoint_every": 1}
    ((first, _),) = doubts_in_training(stop=6, **options)
    ((second, _),) = doubts_in_training(**options)
    assert "collapsed weights" in first
    assert "guard against divergence" in second
