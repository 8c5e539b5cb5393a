from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import torch
from torch.distributions import Laplace

import torch_etpf as etpf
from tests.experiments.models import Hesitant
from torch_etpf.core.global_generators import seeded_globally
from torch_etpf.core.streams import RandomStreams


def test_the_generator_is_seeded_and_put_back_also_when_nested():
    before, expected = torch.get_rng_state(), torch.Generator().manual_seed(5)
    with seeded_globally(5):
        assert torch.rand(3).equal(torch.rand(3, generator=expected))
        with seeded_globally(6):
            torch.rand(3)
        assert torch.rand(3).equal(torch.rand(3, generator=expected))
    assert torch.get_rng_state().equal(before)


def test_only_the_named_gpu_is_borrowed():
    names = dict.fromkeys(("device", "manual_seed", "get_rng_state", "set_rng_state"), mock.DEFAULT)
    with mock.patch.multiple(torch.cuda, **names) as cuda, seeded_globally(5, "cuda:1"):
        cuda["device"].assert_called_once_with(torch.device("cuda:1"))
        cuda["manual_seed"].assert_called_once_with(5)
    saved = cuda["get_rng_state"].return_value
    cuda["set_rng_state"].assert_called_once_with(saved, torch.device("cuda:1"))


def test_threads_sample_what_one_thread_does():
    def sample(seed, family=Hesitant):
        context = etpf.Context(streams=RandomStreams((seed, seed + 100), 1))
        return etpf.DistributionLikelihood(family).sample(torch.zeros(2, 3, 1), context=context)

    with ThreadPoolExecutor(4) as threads:
        together = torch.stack(list(threads.map(sample, range(12))))
    assert together.equal(torch.stack([sample(s, lambda x: Laplace(x, 1.0)) for s in range(12)]))
