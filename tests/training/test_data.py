"""Lists and loaders of series, and the loss per real row."""

import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, TensorDataset

import torch_etpf as etpf
from tests.training.problems import (
    DOUBLE,
    Encoder,
    flat,
    linear_data,
    linear_filter,
    listed,
)
from tests.training.test_checkpoints import Killed, assert_same, kill_at

PAD = etpf.Observations.pad


def frozen_fit(data, members=400, **options):
    model = linear_filter(0.9, etpf.ESRF())
    draws = torch.randn(members, 1, generator=torch.Generator().manual_seed(0), dtype=DOUBLE)
    state = model.init((draws - draws.mean()) / draws.std())
    return etpf.fit(model, state, data, torch.optim.SGD(model.parameters(), 0.0), **options)


def exact_loss(series):
    """The Kalman filter's, on whole-numbered times with any gaps."""
    total = 0.0
    for one in series:
        mean, variance, now = 0.0, 1.0, 0
        for time, value in zip(one.times.tolist(), one.values[:, 0].tolist(), strict=True):
            for _ in range(int(time) - now):
                mean, variance = 0.9 * mean, 0.81 * variance + 0.5
            spread, now = variance + 1, int(time)
            total += (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (value - mean), variance / spread
    return total / sum(map(len, series))


@pytest.mark.parametrize("form", [list, etpf.Observations.stack, PAD])
def test_the_loss_is_per_real_row(form):
    series = listed([20, 2, 2, 2])
    loss = frozen_fit(form(series), window=20).loss.item()
    assert loss == pytest.approx(exact_loss(series), abs=0.03)


@pytest.mark.parametrize("loaded", [False, True])
def test_validation_weighs_each_real_row_alike(loaded):
    series = listed([12, 2, 3, 2, 1], uneven=True)
    held_out = DataLoader(series, 2, collate_fn=PAD) if loaded else series
    result = frozen_fit(series, window=12, validation=held_out, epochs=2)
    assert result.validation_loss[0] == result.validation_loss[1]
    assert result.validation_loss[0].item() == pytest.approx(exact_loss(series), abs=0.03)
    assert result.loss[0].item() == pytest.approx(exact_loss(series), abs=0.03)


def test_a_list_on_one_time_axis_is_its_stack():
    series = listed([4, 4, 4])
    stacked = frozen_fit(etpf.Observations.stack(series), 12, batch_size=2, window=2)
    assert torch.equal(frozen_fit(series, 12, batch_size=2, window=2).loss, stacked.loss)


@pytest.mark.parametrize("loss", [None, lambda run: -run.log_likelihood.mean()])
def test_padding_takes_no_step(loss):
    assert len(frozen_fit(listed([8, 2, 2]), 12, batch_size=1, window=2, loss=loss).loss) == 6


def test_a_window_without_a_value_is_filtered_and_takes_no_step():
    (whole,) = listed([6])
    values = whole.values.clone()
    values[2:4] = torch.nan
    rows = etpf.Observations(whole.times, values)
    parts, together = frozen_fit(rows, 12, window=2).loss, frozen_fit(rows, 12, window=6).loss
    assert len(parts) == 2
    assert parts.mean().item() == pytest.approx(together.item())


def test_several_ensembles_on_one_series_are_dealt_into_batches():
    state, model = linear_data()[0], linear_filter()
    frozen, (rows,) = torch.optim.SGD(model.parameters(), 0.0), listed([4])
    parts = etpf.fit(model, state, rows, frozen, batch_size=2).loss
    assert parts.mean().item() == pytest.approx(etpf.fit(model, state, rows, frozen).loss.item())


def test_a_finished_series_does_not_blow_up():
    class Square(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(1.0, dtype=DOUBLE))

        def forward(self, t, x):
            return self.rate * x**2

    def solution(start, rows):
        times = 0.1 * torch.arange(1, rows + 1, dtype=DOUBLE)
        return etpf.Observations(times, start / (1 - start * times))

    model = etpf.Filter(etpf.ODEDynamics(Square(), 0.05), etpf.GaussianLikelihood(0.01))
    members = torch.tensor([1.0, 0.1], dtype=DOUBLE)[:, None, None] + 0.01 * torch.randn(8, 1)
    result = etpf.fit(model, model.init(members), [solution(1.0, 4), solution(0.1, 30)])
    assert not result.skipped


class Crops(Dataset):
    """Draws from every global generator."""

    def __init__(self):
        self.series = listed([9] * 5, uneven=True)

    def __len__(self):
        return 5

    def __getitem__(self, index):
        cut = random.randrange(2) + np.random.randint(2) + int(torch.randint(2, ()))  # noqa: NPY002
        return self.series[index][: 3 + cut]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(listed([5] * 5))


DATA = {
    "list": lambda: listed([5, 3, 6, 4, 5], uneven=True),
    "shuffled": lambda: DataLoader(Crops(), 2, shuffle=True, collate_fn=PAD),
    "own generator": lambda: DataLoader(
        Crops(), 2, shuffle=True, collate_fn=list, generator=torch.Generator().manual_seed(3)
    ),
    "stream": lambda: DataLoader(Stream(), 2, collate_fn=PAD),
    "workers": lambda: DataLoader(
        listed([5] * 5), 2, True, collate_fn=PAD, num_workers=1, persistent_workers=True
    ),
}


def train(data, directory=None, callbacks=(), **options):
    model, encoder = linear_filter(dropout=0.1), Encoder()
    options = {"epochs": 2, "window": 2, "burn_in": 1, "checkpoint_every": 1} | options
    options |= {"batch_size": 2} if isinstance(data, list) else {}
    held_out = DataLoader(listed([3, 4, 2], seed=1), 2, shuffle=True, collate_fn=PAD)
    result = etpf.fit(
        model,
        encoder,
        data,
        validation=held_out,
        directory=directory,
        callbacks=callbacks,
        **options,
    )
    return torch.nn.ModuleList([model, encoder]), result


@pytest.mark.slow
@pytest.mark.parametrize("kind", DATA)
def test_a_training_that_is_cut_at_every_third_step_equals_the_whole(kind, tmp_path):
    torch.manual_seed(0)
    whole = train(DATA[kind]())
    torch.manual_seed(0)
    for cut in range(1, len(whole[1].loss), 3):
        with pytest.raises(Killed):
            train(DATA[kind](), tmp_path, [kill_at(cut)], resume=True)
        torch.manual_seed(cut)
        random.seed(cut)
    assert_same(train(DATA[kind](), tmp_path, resume=True), whole)


def test_a_loader_is_shuffled_anew_in_each_epoch_and_by_the_seed():
    def order(seed):
        seen = []

        def collate(series):
            seen.extend(map(len, series))
            return PAD(series)

        loader = DataLoader(listed(range(1, 7)), 6, shuffle=True, collate_fn=collate)
        before = torch.get_rng_state(), random.getstate()
        frozen_fit(loader, 5, epochs=2, seed=seed)
        assert before[0].equal(torch.get_rng_state())
        assert before[1] == random.getstate()
        return seen[-12:-6], seen[-6:]

    first, second = order(0)
    assert sorted(first) == sorted(second) == [1, 2, 3, 4, 5, 6]
    assert first != second
    assert order(0) == (first, second) != order(1)


def test_a_resume_notices_another_loader_and_one_that_does_not_repeat(tmp_path):
    def loader(seed):
        return DataLoader(listed([3, 3], seed), 2, collate_fn=PAD)

    frozen_fit(loader(0), 5, directory=tmp_path / "a")
    with pytest.raises(ValueError, match="differs in its observations"):
        frozen_fit(loader(1), 5, directory=tmp_path / "a", resume=True)

    seeds = iter(range(99))
    fresh = DataLoader([0], collate_fn=lambda _: listed([4], next(seeds)))
    options = {"directory": tmp_path / "b", "window": 2, "checkpoint_every": 1, "resume": True}
    with pytest.raises(Killed):
        frozen_fit(fresh, 5, callbacks=[kill_at(1)], **options)
    with pytest.warns(UserWarning, match="same batches twice"):
        assert len(frozen_fit(fresh, 5, **options).loss) == 3


def test_a_resume_with_another_loss_scores_its_best_epoch_again(tmp_path):
    def run(epochs, offset):
        model = linear_filter()
        result = etpf.fit(
            model,
            *linear_data(members=30),
            epochs=epochs,
            validation=linear_data(seed=1, members=30),
            loss=lambda run: offset - run.log_likelihood.mean(),
            directory=tmp_path,
            resume=True,
        )
        return flat(model.parameters()), result

    (early, first), (late, second) = run(2, -100.0), run(4, 0.0)
    assert (first.best_epoch, second.best_epoch) == (2, 4)
    assert second.validation_loss[1].item() == pytest.approx(first.validation_loss[1].item() + 100)
    assert not early.equal(late)
    assert late.equal(flat(etpf.load_parameters(linear_filter(), tmp_path).parameters()))


@pytest.mark.parametrize("validated", [False, True])
def test_a_plateau_is_not_measured_against_a_loss_that_counted_the_padding(validated, tmp_path):
    def run(epochs):
        model, rates = linear_filter(), []
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        rows = etpf.Observations.stack(listed([6, 1, 1]))
        state = model.init(torch.linspace(-1, 1, 50, dtype=DOUBLE)[:, None])
        etpf.fit(
            model,
            state,
            rows,
            optimizer,
            epochs=epochs,
            scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=1),
            validation=(state, rows) if validated else None,
            directory=tmp_path,
            resume=True,
            callbacks=[lambda step: rates.append(step.learning_rate)],
        )
        return rates

    run(1)
    record = torch.load(tmp_path / "last.pt")
    del record["per_real_row"], record["state"], record["progress"]["best_state"]
    record["scheduler"]["best"] *= 8 / 18
    record["progress"]["best_loss"] *= 8 / 18
    torch.save(record, tmp_path / "last.pt")
    assert run(4) == [0.1] * 3


SERIES = listed([2, 2])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "not nothing"),
        ([torch.ones(3)], {}, "not Tensor"),
        ([PAD(SERIES)], {}, "no batch"),
        (torch.ones(3), {}, "a list of them or a DataLoader"),
        (SERIES, {"validation": SERIES[0]}, "pass them as a list"),
        (SERIES, {"validation": 0.2}, "validation must be"),
        (SERIES, {"seed": -1}, "seed"),
        (etpf.Observations([1.0], [torch.nan]), {}, "nothing to train on"),
        (DataLoader(SERIES), {}, "collate_fn=etpf.Observations.pad"),
        (DataLoader(TensorDataset(torch.ones(2, 3))), {}, "gives Tensor, not Observations"),
        (DataLoader([], collate_fn=PAD), {}, "no batch"),
        (DataLoader(SERIES, collate_fn=PAD), {"batch_size": 1}, "to that alone"),
        (DataLoader(SERIES, collate_fn=PAD), {"burn_in": 2}, "nothing to train on"),
        (DataLoader(SERIES, sampler=DistributedSampler(SERIES, 2, 0)), {}, "shuffle=True"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        frozen_fit(data, 5, **options)


def test_an_ensemble_for_each_series_serves_no_others():
    state, _ = linear_data(series=(2,))
    with pytest.raises(ValueError, match="does not say which series"):
        etpf.fit(linear_filter(), state, DataLoader(SERIES, 2, collate_fn=PAD))
    with pytest.raises(ValueError, match="none for the held-out"):
        etpf.fit(linear_filter(), state, SERIES, validation=SERIES)
