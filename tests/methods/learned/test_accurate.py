"""`--config accurate`: the head on an adapted backbone."""

import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.scene.grid import Box
from tests import drawing
from tests.drawing import GRID, lines, on_map
from tests.processes import gpu_roads_process

torch = pytest.importorskip("torch")


def test_it_finds_the_roads_whatever_the_tiles_and_wherever_the_backbone_lies(backbone, tmp_path):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9, (250, 260)))
    whole = gpu_roads.extract(scene, config="accurate")
    truth = on_map(lines(*([np.minimum(end, (260, 250)) for end in GRID[n]] for n in (0, 1, 3, 4))))
    assert drawing.quality(whole, truth, 2) > 0.97
    assert np.median(whole.width_m) == pytest.approx(np.median(gpu_roads.extract(scene).width_m), abs=1)
    folder = shutil.copytree(backbone, tmp_path / "dino")
    tiled = gpu_roads.extract(scene, config="accurate", set={"backbone": folder}, tile_size=300)
    assert tiled.length_m.tolist() == whole.length_m.tolist()


@given(st.integers(4, 1500), st.integers(4, 1500), st.integers(0, 127), st.integers(0, 99))
def test_windows_cover_any_part_of_any_scene_and_lie_in_their_places(width, height, half_phase, seed):
    from gpu_roads.methods.learned.backbone.ensemble import head_logits

    whole, phase, rng = Box(0, 0, width, height), 2 * half_phase, np.random.default_rng(seed)
    box = Box(phase % 32 - 64, phase % 32 - 64, phase % 32 + width // 32 * 32 + 64, phase % 32 + height // 32 * 32 + 64)
    image = torch.zeros(3, *box.shape)
    image[:, *whole.inside(box)] = 1 + torch.from_numpy(rng.random(whole.shape, np.float32))
    left, top = int(rng.integers(width - 3)), int(rng.integers(height - 3))
    wanted = Box(left, top, left + 200, top + 200).clipped(whole)

    def pooled(planes, _=None):
        return torch.nn.functional.avg_pool2d(planes[:1], 4)[0]

    found = head_logits(image, box, wanted, whole, pooled, (phase, phase))
    rows, cols = (slice(-(-one.start // 4), one.stop // 4) for one in wanted.inside(box))
    torch.testing.assert_close(found[rows, cols], pooled(image)[rows, cols])


def test_our_attention_is_the_librarys(backbone):
    from gpu_roads.methods.learned.backbone.encoder import Encoder

    encoder, image = (
        Encoder(str(backbone), "cpu"),
        torch.randn(2, 3, 64, 64, generator=torch.Generator().manual_seed(0)),
    )
    encoder.dtype, model = torch.float32, encoder.model.float()
    ours = encoder(image)
    model.set_attn_implementation("sdpa")
    torch.testing.assert_close(ours, encoder(image), atol=1e-3, rtol=0)


def test_wrong_weights_get_one_line(backbone, command, tmp_path):
    from safetensors.torch import load_file, save_file

    run = ("extract", drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9, (90, 90))), "--config", "accurate")
    assert command(*run, "--set", "backbone=nowhere").refused("nowhere", "model.safetensors")
    weights = shutil.copytree(backbone, tmp_path / "other") / "model.safetensors"
    save_file({name: 2 * value for name, value in load_file(weights).items()}, weights)
    assert command(*run, "--set", "backbone=other").refused("other weights")
    weights.write_text("<html>")
    assert command(*run, "--set", "backbone=other").refused("does not load")
    assert command(*run, "--set", f"head={weights}").refused("is no head")


def test_a_hub_out_of_reach_gets_one_line(tmp_path):
    scene = drawing.save(tmp_path / "grid.tif", drawing.photo(GRID, 9, (90, 90)))
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path), "HF_HUB_CACHE": str(tmp_path)}
    done = gpu_roads_process("extract", scene, "--config", "accurate", "-q", cwd=tmp_path, env=offline)
    assert (done.returncode, done.stderr.count("\n"), "backbone=FOLDER" in done.stderr) == (2, 1, True), done.stderr
