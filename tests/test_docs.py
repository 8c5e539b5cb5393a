import re

import pytest

import torch_etpf as etpf
from tests.manual import EXAMPLE, ROOT

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    # The worked examples have tests of their own.
    if EXAMPLE.search(page.read_text(encoding="utf-8")) and not page.name.startswith("example-")
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::UserWarning", "default::torch_etpf.FilterWarning")
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(compile(example, page.name, "exec"), namespace)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_the_reference_lists_every_export():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: torch_etpf\.(\w+)$", reference, re.MULTILINE)) == sorted(
        etpf.__all__
    )
