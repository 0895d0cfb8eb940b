import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.mark.slow
def test_denoising_keeps_the_real_holes(tmp_path):
    pytest.importorskip("torch")
    before, after = runpy.run_path(str(EXAMPLES / "denoise.py"))["main"](tmp_path / "a.png")
    assert before[0] > 20 and before[1] > 20 and after == [2, 3]
    assert (tmp_path / "a.png").stat().st_size


@pytest.mark.slow
def test_the_pictures_of_features_are_drawn(tmp_path):
    runpy.run_path(str(EXAMPLES / "features.py"))["main"](tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["features.png", "loops.png"]


@pytest.mark.slow
def test_digits_are_told_apart():
    assert runpy.run_path(str(EXAMPLES / "digits.py"))["main"]() > 0.9


@pytest.mark.slow
def test_pores_and_nuclei_are_measured(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "measuring.py"))
    pores, nuclei = example["main"](tmp_path)
    assert len(pores) == 27 and len(nuclei) == 12 and max(nuclei) < 1.25 * min(nuclei)
    page = (EXAMPLES.parent / "features.md").read_text()
    assert all(line in page for line in example["COMMANDS"].splitlines())


@pytest.mark.slow
def test_a_network_is_trained_with_either_loss():
    pytest.importorskip("torch")
    alone, both = runpy.run_path(str(EXAMPLES / "segment.py"))["main"]()
    assert min(alone[0], both[0]) > 0.7 and alone[1] != both[1]
