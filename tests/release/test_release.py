import json

import pytest

import torch_etpf as etpf
from tests.release import surface

FIXTURES = sorted(surface.FOLDER.glob("*.json"))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.stem)
def test_programs_written_against_a_release_keep_working(fixture):
    released = {
        item: facts
        for item, facts in json.loads(fixture.read_text(encoding="utf-8")).items()
        # Another version of PyTorch has other optimisers.
        if "PyTorch's" not in facts or surface.from_pytorch(facts["PyTorch's"])
    }
    found = surface.breaks(released, surface.describe())
    assert not found, "\n".join([f"Release {fixture.stem} is broken:", *found])


def test_a_release_is_recorded_once(tmp_path):
    assert surface.FOLDER / "0.1.0.json" in FIXTURES
    path = surface.record(tmp_path)
    assert path.stem == etpf.__version__
    assert json.loads(path.read_text()) == surface.describe()
    path.write_text("released")
    with pytest.raises(FileExistsError):
        surface.record(tmp_path)
    assert path.read_text() == "released"


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0, **more: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "f > c: lost or renamed"),
        (lambda a, x=1, *, c=2: 0, "f > b: lost or renamed"),
        (lambda a, x=0, b=1, *, c=2: 0, "f > b: position was 1, is 2"),
        (lambda a, *, b=1, c=2: 0, "f > b: position was 1, is None"),
        (lambda a, /, b=1, *, c=2: 0, "f > a: by keyword was True, is None"),
        (lambda a, b=3, *, c=2: 0, "f > b: default was '1', is '3'"),
        (lambda a, b, *, c=2: 0, "f > b: is now required"),
        (lambda a, b=1, *, c=2, d: 0, "f > d: is now required"),
    ],
)
def test_changes_to_a_signature(changed, message):
    old = dict(surface.arguments("f", lambda a, b=1, *, c=2: 0))
    found = surface.breaks(old, dict(surface.arguments("f", changed)))
    assert message in found if message else not found


def test_lists_and_surfaces_may_only_grow():
    old = {"A": {"bases": ["B"]}, "A > x": {}}
    new = {"A": {"bases": ["Between", "B"]}, "A > x": {}, "C": {}, "C > y": {"required": True}}
    assert surface.breaks(old, new) == []
    assert surface.breaks(new, old) == ["A: bases lost 'Between'", "C: lost or renamed"]


def test_an_attribute_may_become_a_property_but_not_a_method():
    def described(**members):
        return dict(surface.attributes("A", type("A", (), members)()))

    old = described(__init__=lambda self: setattr(self, "x", 1))
    assert surface.breaks(old, described(x=property(lambda self: 1), y=2)) == []
    assert surface.breaks(old, described(x=lambda self: 1)) == ["A > x: lost or renamed"]
