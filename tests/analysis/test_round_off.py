import pytest
import torch
from torch.testing import assert_close

import torch_etpf as etpf
from tests.oracles import randn, still, tensor

ONE = etpf.GaussianLikelihood(0.25)
KALMAN = pytest.mark.parametrize("analysis", [etpf.ESRF(), etpf.EnKF()])


@KALMAN
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_runaway_member_gives_the_right_answer_or_an_error(analysis, dtype):
    refused = []
    for power in range(3, 31):
        members = randn(400, 1).to(dtype)
        members[0] = 10.0**power
        try:
            posterior = analysis(etpf.Ensemble(members), ONE.given(tensor([1.0]))).ensemble
        except etpf.NumericalError as error:
            assert "round-off" in str(error)
            refused.append(power)
        else:
            assert posterior.mean.item() == pytest.approx(1, abs=0.01)
            assert posterior.variance.item() == pytest.approx(0.25, rel=0.25)
    assert refused == list(range(7 if dtype == torch.float32 else 15, 31))


@KALMAN
def test_only_its_batch_entry_fails(analysis):
    members, model = randn(2, 400, 1), etpf.Filter(still(), ONE, analysis)
    members[1, 0] = 1e19
    run = model(model.init(members), etpf.Observations([1], [1.0]), on_failure="continue")
    assert [failure.entry for failure in run.failures] == [(1,)]
    assert run.mean[0, 0].item() == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("sensors", [1, 2, 30])
def test_a_vague_prior_meets_sharp_sensors(sensors):
    likelihood = etpf.GaussianLikelihood(1.0, operator=lambda x: x.expand(*x.shape[:-1], sensors))
    values = randn(sensors, seed=1)
    posterior = etpf.ESRF()(etpf.Ensemble(1e9 * randn(10, 1)), likelihood.given(values)).ensemble
    assert posterior.mean.item() == pytest.approx(values.mean().item(), abs=1e-5)
    assert posterior.variance.item() == pytest.approx(1 / sensors, rel=1e-4)


@KALMAN
@pytest.mark.parametrize("members", [10, 40])
def test_one_sharp_sensor_among_many_leaves_the_others_right(analysis, members):
    def update(variance):
        likelihood = etpf.GaussianLikelihood([variance] + [1.0] * 29)
        return analysis(etpf.Ensemble(randn(members, 30)), likelihood.given(randn(30, seed=1)))

    sharp, blunt = update(1e-18), update(1e-8)
    assert_close(sharp.ensemble.mean, blunt.ensemble.mean, rtol=0, atol=1e-5)
    assert_close(sharp.log_evidence, blunt.log_evidence, rtol=0, atol=1e-5)


@pytest.mark.parametrize("size", [3, 8])
def test_a_stiff_step_has_the_right_gradient(size):
    bound = etpf.GaussianLikelihood([1e-6] + [1.0] * (size - 1)).given(randn(size, seed=1))

    def update(members):
        result = etpf.ESRF()(etpf.Ensemble(members), bound)
        return result.ensemble.particles, result.log_evidence

    assert torch.autograd.gradcheck(update, randn(5, size).requires_grad_())
