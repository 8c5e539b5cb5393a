import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from scripts.examples import co2, lynx_hare, nile
from tests.oracles import unshipped

pytestmark = pytest.mark.slow

matplotlib.use("agg")


def printed(example, capsys, tmp_path, *arguments):
    """Run an example as a user would. Returns its rows as (ours, exact), and the rest."""
    example.main([*arguments, str(tmp_path / "figure.png")])
    pyplot.close("all")
    assert (tmp_path / "figure.png").stat().st_size > 10_000
    lines = capsys.readouterr().out.splitlines()[1:]
    rows = [tuple(map(float, line.split()[-2:])) for line in lines if ":" not in line]
    return rows, [float(line.split()[-1]) for line in lines if ":" in line]


def test_the_nile_agrees_with_the_kalman_filter(capsys, tmp_path):
    (whole, mean, variance, gapped), _ = printed(nile, capsys, tmp_path)
    assert whole[0] == pytest.approx(-638.812, abs=1)
    assert gapped[0] == pytest.approx(-386.854, abs=1)
    assert mean[0] == pytest.approx(798.370, abs=10)
    assert variance[0] == pytest.approx(4032.16, rel=0.1)


def test_co2_agrees_with_statsmodels_in_every_week(capsys, tmp_path, monkeypatch):
    observations = co2.load()
    assert observations.values.isnan().sum() == 59
    run, exact = co2.estimate(observations), co2.kalman(observations)
    variance = np.einsum("iit->ti", exact.filtered_state_cov)
    errors = (run.mean.numpy() - exact.filtered_state.T) / np.sqrt(variance)
    # Sampling error, in posterior deviations: 0.5 with 250 members, 0.17 here, 0.1 with 4,000.
    assert np.sqrt(np.square(errors).mean()) < 0.25
    np.testing.assert_allclose((run.variance.numpy() / variance).mean(0), 1, atol=0.1)
    monkeypatch.setattr(co2, "estimate", lambda observations: run)
    (ours, theirs), *_ = printed(co2, capsys, tmp_path)[0]
    assert ours == pytest.approx(theirs, abs=5)


def test_lynx_and_hare_agree_with_quadrature_and_fit_the_published_rates(capsys, tmp_path):
    path = unshipped("hudson-bay-lynx-hare.csv")
    (evidence, hare, lynx), (chi_squared,) = printed(lynx_hare, capsys, tmp_path, str(path))
    assert evidence[0] == pytest.approx(evidence[1], abs=1)
    assert (hare[0], lynx[0]) == pytest.approx((hare[1], lynx[1]), rel=0.05)
    assert 0.6 < chi_squared < 1.4
