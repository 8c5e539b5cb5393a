import pytest
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import randn
from torch_etpf.analysis.kernels import shortcuts
from torch_etpf.core.streams import RandomStreams


@pytest.mark.parametrize(
    ("batch", "rows"), [((), ()), ((2, 3), ()), ((2, 3), (3,)), ((2, 3), (2, 3))]
)
@pytest.mark.parametrize("singular", [False, True])
def test_the_compiled_steps_equal_the_pytorch_ones(batch, rows, singular, monkeypatch):
    particles = randn(*batch, 3, 30).mT
    if singular:
        particles[..., 1] = particles[..., 0]
    bound = etpf.GaussianLikelihood(2.0).given(randn(*rows, 3, seed=1))
    finished = {}

    def watch(name, kernel):
        def watched(*arguments):
            finished[name] = kernel(*arguments)
            return finished[name]

        monkeypatch.setattr(shortcuts, name, watched)

    def update(members):
        analysis = etpf.Rejuvenated(etpf.EnsembleTransform(), 0.3)
        result = analysis(etpf.Ensemble(members), bound, etpf.Context(streams=RandomStreams(0, 1)))
        return result.ensemble.particles, result.log_evidence, result.diagnostics["effective_size"]

    watch("weigh_gaussian", shortcuts.weigh_gaussian)
    watch("add_noise", shortcuts.add_noise)
    expected = update(particles.clone().requires_grad_())
    assert finished == {}
    assert_close(update(particles), expected, rtol=0, atol=1e-12)
    # The kernel hands a singular covariance back to PyTorch.
    assert finished == {"weigh_gaussian": True, "add_noise": not singular}
