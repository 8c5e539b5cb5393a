import re

import pytest
import torch

import torch_etpf as etpf
from tests.experiments.support import ROOT, command, dynamics, refusal, summary, write_config
from torch_etpf.experiments.config import reading, schema
from torch_etpf.experiments.config.components import build
from torch_etpf.experiments.config.problem import Problem
from torch_etpf.experiments.config.reading import read_config, shipped_configs
from torch_etpf.experiments.config.sweep import expand


def method(analysis, **more):
    return {"methods": [{"name": "A", "analysis": analysis, **more}]}


def simulation(**changes):
    return {"simulation": {"initial_state": [0.0, 0.0], "interval": 1.0, "cycles": 9, **changes}}


def inflated(factor):
    return method(["ESRF", {"type": "Inflated", "factor": factor}])


MISTAKES = [
    ({"members": None, "memebrs": 10}, "memebrs: Unknown key. Did you mean 'members'?"),
    ({"members": None}, "members: This key is required."),
    ({"members": "40"}, "members: Input should be a valid integer, not '40'."),
    ({"members": [10, 0]}, "members[2]: Input should be greater than or equal to 1"),
    ({"members": 10**7 + 1}, "members: The limit is 10,000,000 members"),
    (
        {"members": 10**7, **simulation(initial_state=0.0, size=10**5)},
        "members: A batch of 2 would",
    ),
    ({"seeds": [1, 1]}, "seeds: A value is given twice."),
    ({"seeds": {"range": 10**15}}, "seeds: A range may hold at most"),
    ({"dtype": "float46"}, "dtype: Unknown value 'float46'. Did you mean 'float64'?"),
    ({"version": 2, "novel": 1}, "version: Format 2 is from a newer release."),
    ({"cycles": 5}, "cycles: Unknown key. Did you mean 'simulation.cycles'?"),
    ({"names": ["x"]}, "names: The state has 2 components, not 1."),
    ({"simulation": None}, "There is nothing to filter."),
    (simulation(intervall=1.0), "simulation.intervall: Unknown key. Did you mean 'interval'?"),
    (simulation(burn_in=1), "simulation.burn_in: Unknown key. It belongs at the top"),
    (simulation(interval=float("nan")), "simulation.interval: Input should be a finite number"),
    ({"prior": {"variance": [1.0, 1.0, 1.0]}}, "prior.variance: Give one number, or one for each"),
    ({"output": {"keep": ["maen"]}}, "output.keep[1]: Unknown value 'maen'. Did you mean 'mean'?"),
    ({"tuning": {"seeds": [1, 2]}}, "tuning.seeds: Tune on other seeds"),
    ({"likelihood": {"variance": 1.0}}, "likelihood: This table needs a 'type'"),
    ({"likelihood": {"type": "GaussianLikelihood", "variance": 0}}, "likelihood: variance must be"),
    ({"likelihood": {"type": "GaussianLikelihood", "variance": [1, 2, 3]}}, "variance"),
    ({"dynamics": dynamics("RandomWlak")}, "dynamics.transition: Unknown name 'RandomWlak'. Did"),
    ({"dynamics": dynamics("absent_module:f")}, "transition: Cannot import 'absent_module'"),
    ({"dynamics": dynamics("math:sqr")}, "'math' has no 'sqr'. Did you mean 'sqrt'?"),
    ({"dynamics": "Lorenz63"}, "dynamics: Lorenz63 is"),
    (
        {"dynamics": {"type": "ODEDynamics", "vector_field": "Lorenz63", "method": "midpiont"}},
        "dynamics.method: Unknown value 'midpiont'. Did you mean 'midpoint'?",
    ),
    (method("ERSF"), "methods[1].analysis: Unknown name 'ERSF'. Did you mean 'ESRF'?"),
    (method({"type": "ESRF", "rotat": True}), "analysis.rotat: Unknown key for ESRF. Did you mean"),
    (method({"type": "ESRF", "rotate": "false"}), "analysis.rotate: This must be true or false"),
    (method({"type": "Inflated", "factor": 1.1}), "List the analysis that it wraps before it."),
    (method(["ESRF", "EnsembleTransform"]), "analysis[2]: EnsembleTransform wraps nothing"),
    (method("ESRF", expected="low"), "methods[1].expected: This must be a number"),
    (inflated("1,1"), "methods[1].analysis[2].factor: This must be a number"),
    (inflated({"swep": [1.1]}), "factor.swep: This table needs a 'type'. Did you mean 'sweep'?"),
    (inflated({"sweep": [1.1, -1.0]}), "analysis[2]: factor must be positive"),
    (inflated({"by_members": {"10": 1.1}}), "with a value for 12 members"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "message"), MISTAKES, ids=[m[:40] for _, m in MISTAKES])
def test_a_mistake_gets_one_line_and_no_folder(tmp_path, changes, message):
    config = write_config(tmp_path, **changes)
    assert message in refusal("run", config, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("members =\xa04\n", r"line 1, column 10): 'members =\xa04'"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested at most"),
    ],
    ids=["syntax", "depth"],
)
def test_a_file_that_cannot_be_parsed(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    assert message in refusal("run", tmp_path / "bad.toml")


def test_the_size_limit(tmp_path):
    (tmp_path / "big.toml").write_bytes(b"#" * (reading.MAX_CONFIG_BYTES + 1))
    assert "at most 10 MB" in refusal("run", tmp_path / "big.toml")


def test_unknown_names_and_devices():
    assert "Did you mean 'lorenz63'?" in refusal("run", "lorens63")
    assert "'cuda:99' is not available" in refusal("run", "nile", "--device", "cuda:99")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_windows_saves_them(tmp_path, encoding):
    clean = write_config(tmp_path, description="Débit à Assouan")
    saved = tmp_path / "saved.toml"
    saved.write_text(clean.read_text(), encoding=encoding, newline="\r\n")
    assert read_config(saved) == read_config(clean)


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_configs())
def test_every_shipped_config_builds(name):
    experiment = read_config(shipped_configs()[name])
    assert experiment.description
    assert name in command("list").stdout
    for job in {job.method: job for job in expand(experiment)}.values():
        assert isinstance(Problem(experiment).filter(job), etpf.Filter)


@pytest.mark.slow
def test_the_reference_has_every_key_and_its_example_runs(tmp_path):
    page = (ROOT / "docs" / "config.md").read_text(encoding="utf-8")
    keys = {key for table in schema.Table.__subclasses__() for key in table.model_fields}
    assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", page)] == []
    example = re.search(r"```toml\n(.+?)```", page, re.DOTALL)[1]
    short = example.replace("cycles = 1000", "cycles = 3") + "[output]\nfigures = false\n"
    (tmp_path / "example.toml").write_text(short)
    printed = command("run", tmp_path / "example.toml", "--out", tmp_path / "out")
    assert "burn_in covers all 3 cycles" in printed.stderr
    assert len(summary(tmp_path / "out")) == 2 * 3 * 4


def test_a_list_wraps_from_left_to_right():
    layers = [{"type": "ESRF", "rotate": True}, {"type": "Inflated", "factor": 1.5}, "Guarded"]
    expected = etpf.Guarded(etpf.Inflated(etpf.ESRF(rotate=True), 1.5))
    assert repr(build(layers, "analysis")) == repr(expected)


@pytest.mark.parametrize(
    ("family", "density"),
    [
        ({"type": "Laplace", "scale": 2.0}, ("laplace", {"loc": 1.5, "scale": 2.0})),
        ({"type": "StudentT", "df": 4, "scale": 2.0}, ("t", {"df": 4, "loc": 1.5, "scale": 2.0})),
        ({"type": "LogNormal", "scale": 0.5}, ("lognorm", {"s": 0.5, "scale": 4.4816890703380645})),
        ("Poisson", ("poisson", {"mu": 1.5})),
    ],
)
def test_families_agree_with_scipy(family, density):
    from scipy import stats

    select = {"type": "Select", "components": [1]}
    likelihood = build({"type": "DistributionLikelihood", "family": family, "operator": select}, "")
    members = torch.tensor([[9.0, 1.5]], dtype=torch.float64)
    frozen = getattr(stats, density[0])(**density[1])
    expected = frozen.logpmf(3) if family == "Poisson" else frozen.logpdf(3)
    assert likelihood.given(torch.tensor([3.0]).double()).log_prob(members) == pytest.approx(
        expected
    )


TAPER = {"type": "gaspari_cohn", "coordinates": {"range": 2}, "half_width": 1.0, "period": 2}
ANALYSES = {
    "sinkhorn": {"type": "EnsembleTransform", "solver": "SinkhornCoupling"},
    "cold": {
        "type": "TransportResampling",
        "solver": {"type": "ExactCoupling", "warm_start": "none"},
    },
    "enkf": "EnKF",
    "rhf": "RankHistogramFilter",
    "particles": [
        {"type": "Resampling", "scheme": "residual"},
        {"type": "Deferred", "threshold": 0.5},
    ],
    "hybrid": {
        "type": "Hybrid",
        "transform": "EnsembleTransform",
        "kalman": "ESRF",
        "ess_floor": 0.5,
    },
    "tempered": ["EnsembleTransform", {"type": "Tempered", "ess_floor": 0.5}],
    "bounded": ["Recommended", {"type": "Bounded", "lower": -50, "upper": [50, 60]}],
    "local": ["ESRF", {"type": "Localized", "taper": TAPER}],
}


@pytest.mark.slow
def test_every_kind_of_analysis_runs_and_beats_the_observations(tmp_path):
    methods = [{"name": name, "analysis": analysis} for name, analysis in ANALYSES.items()]
    config = write_config(tmp_path, members=30, methods=methods)
    command("run", config, "--out", tmp_path / "out")
    rmse = summary(tmp_path / "out").groupby("method", sort=False).rmse.mean()
    assert list(rmse.index) == list(ANALYSES)
    assert (rmse < 0.8).all()  # the observations' own is √π/2 = 0.89, and the Kalman filter's 0.61
