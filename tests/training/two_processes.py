"""Trains a small problem, alone or as one of several processes."""

import os
import sys
from pathlib import Path

import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torch_etpf as etpf
from tests.training.problems import Encoder, flat, linear_data, linear_filter, listed


class Killed(Exception):
    pass


FORMS = ("batch", "list", "loader")


def fitted(folder, form, rank=0, cut=None):
    """Five series in batches of four leave the second process with nothing in the last batch."""

    def kill(step):
        if step.number == cut:
            raise Killed

    torch.manual_seed(rank)
    model = linear_filter(0.3 + rank)
    parameters, options = [*model.parameters()], {"batch_size": 4}
    if form == "batch":
        (state, data), held_out = linear_data(series=(5,)), linear_data(series=(3,), seed=1)
    else:
        state, options["burn_in"] = Encoder(), 1
        state.gain.data += rank
        parameters.append(state.gain)
        data, held_out = listed([9, 3, 7, 2, 9], uneven=True), listed([4, 2, 3], seed=1)
    if form == "loader":
        data = DataLoader(data, options.pop("batch_size"), shuffle=True, collate_fn=list)
        held_out = DataLoader(held_out, 2, collate_fn=etpf.Observations.pad)
    result = etpf.fit(
        model,
        state,
        data,
        torch.optim.SGD(parameters, 0.1, momentum=0.5),
        epochs=2,
        window=4,
        validation=held_out,
        directory=folder / form,
        resume=True,
        checkpoint_every=1,
        callbacks=[kill],
        **options,
    )
    history = result.loss, result.gradient_norm, result.validation_loss, result.validation_rmse
    return flat([*parameters, *history])


def plain_loop_gradients(rank=0, size=1):
    model = linear_filter()
    wrapped = DistributedDataParallel(model) if size > 1 else model
    state, observations = linear_data()
    observations = etpf.Observations(observations.times, observations.values[:, rank::size])
    state = model.init(state.ensemble.particles[rank::size], seed=list(range(4))[rank::size])
    gradients = []
    for first in (0, 4):
        run = wrapped(state, observations[first : first + 4])
        model.zero_grad()
        (-run.log_likelihood.mean()).backward()
        gradients += [parameter.grad for parameter in model.parameters()]
        state = run.state.detach()
    return flat(gradients)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    results = {form: fitted(folder / "whole", form, rank) for form in FORMS}
    for form in FORMS:
        try:
            fitted(folder / "cut", form, rank, cut=5)
        except Killed:
            results[f"resumed {form}"] = fitted(folder / "cut", form, rank)
    results["loop"] = plain_loop_gradients(rank, 2)
    torch.save(results, folder / f"rank{rank}.pt")
