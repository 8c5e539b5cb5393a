"""What cannot fit is refused before its memory or its time is taken."""

import pytest
import torch
from scipy.spatial import KDTree

import torch_etpf as etpf
from tests.oracles import randn, still
from torch_etpf.analysis.local import taper
from torch_etpf.core import memory
from torch_etpf.filtering.scoring import table
from torch_etpf.filtering.scoring.results import RESULTS

LIKELIHOOD = etpf.GaussianLikelihood(1.0)


def never(*arguments, **options):
    pytest.fail("The work was begun.")


def one_cycle(analysis, members):
    model = etpf.Filter(still(etpf.GaussianNoise(0.1)), LIKELIHOOD, analysis)
    return model(model.init(members), etpf.Observations([1], torch.zeros(1, members.shape[-1])))


def test_a_cost_function_is_not_called_past_the_limit():
    with pytest.raises(ValueError, match="900,000,000 entries, and the limit is"):
        one_cycle(etpf.EnsembleTransform(cost=never), randn(30_000, 2))


def test_sites_that_all_overlap_are_not_listed(monkeypatch):
    monkeypatch.setattr(KDTree, "sparse_distance_matrix", never)
    with pytest.raises(ValueError, match=r"limit is 134,217,728\. Use a smaller half_width"):
        etpf.gaspari_cohn(torch.arange(100_000), half_width=1e5)


def test_the_limit_of_a_taper_counts_only_pairs_within_reach(monkeypatch):
    def ring():
        return etpf.gaspari_cohn(torch.arange(5000) - 7, half_width=1.2, period=5000)

    monkeypatch.setattr(taper, "MAX_PAIRS", 25_000)
    assert etpf.Localized(etpf.ESRF(), ring()).taper.shape == (5000, 5)
    monkeypatch.setattr(taper, "MAX_PAIRS", 24_999)
    with pytest.raises(ValueError, match="At least 25,000 pairs"):
        ring()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_taper_of_ones_own_is_refused_by_its_widest_site(sparse):
    size = 100_000
    matrix = torch.ones(1, 1).expand(size, size)
    if sparse:
        places = torch.arange(size) * torch.tensor([[0], [1]])
        matrix = torch.sparse_coo_tensor(places, matrix[0], matrix.shape, check_invariants=True)
    with pytest.raises(ValueError, match="sees 100,000 observations"):
        etpf.Localized(etpf.ESRF(), matrix)


@pytest.mark.parametrize("lag", [None, 1])
def test_kept_results_are_refused_before_the_first_cycle(lag):
    model = etpf.Filter(etpf.MapDynamics(never), LIKELIHOOD)
    model = model if lag is None else etpf.FixedLagSmoother(model, lag)
    rows = etpf.Observations(torch.arange(1, 2**17 + 1), torch.zeros(2**17))
    with pytest.raises(ValueError, match="would take 256 GiB, and the limit is 64"):
        model(model.init(randn(2**17, 1)), rows, keep=["particles"])


def test_the_size_of_the_results_is_foreseen_to_the_byte(monkeypatch):
    model = etpf.Filter(still(), LIKELIHOOD, etpf.ESRF())
    rows = etpf.Observations([1, 2], randn(2, 3), truth=randn(2, 3))

    def run():
        return model(model.init(randn(5, 7, 3).float()), rows, keep=RESULTS, quantiles=[0.1, 0.9])

    kept = run()
    monkeypatch.setattr(table, "MAX_RESULT_BYTES", sum(getattr(kept, n).nbytes for n in RESULTS))
    run()
    monkeypatch.setattr(table, "MAX_RESULT_BYTES", table.MAX_RESULT_BYTES - 1)
    with pytest.raises(ValueError, match="The kept results would take"):
        run()


def distances(x):
    return torch.cdist(x, x)


LARGE = {
    "matrices": lambda: one_cycle(etpf.EnsembleTransform(cost=distances), randn(20, 100, 1)),
    "sites": lambda: one_cycle(etpf.Localized(etpf.ESRF(), torch.ones(60, 60)), randn(40, 60)),
    "linear fit": lambda: one_cycle(etpf.Guided(etpf.Resampling()), randn(30, 40)),
    "trajectories": lambda: etpf.FixedLagSmoother(etpf.Filter(still(), LIKELIHOOD), 2000).init(
        randn(100, 1)
    ),
    "true states": lambda: etpf.simulate(still(), LIKELIHOOD, randn(10_000), range(1, 11)),
}


@pytest.mark.filterwarnings("ignore::torch_etpf.FilterWarning")
@pytest.mark.parametrize("what", LARGE)
def test_work_is_refused_only_on_a_machine_too_small_for_it(what, monkeypatch):
    LARGE[what]()
    monkeypatch.setattr(memory, "machine_memory", lambda: 10**6)
    with pytest.raises(ValueError, match=f"{what}.* would take at least .* this machine has"):
        LARGE[what]()
