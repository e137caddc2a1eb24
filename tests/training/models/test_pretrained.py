"""The large model's encoder, and where its weights come from."""

import os

import pytest

import gpu_roads
from tests import drawing
from tests.processes import gpu_roads_process

torch = pytest.importorskip("torch")


def plain_resnet(stored, x):
    """The first three stages, as He et al. (2016) give them."""
    functional = torch.nn.functional

    def step(x, conv, norm, stride=1):
        weight = stored[f"{conv}.weight"]
        parts = (stored[f"{norm}.{part}"] for part in ("running_mean", "running_var", "weight", "bias"))
        return functional.batch_norm(functional.conv2d(x, weight, None, stride, weight.shape[-1] // 2), *parts)

    x = functional.max_pool2d(step(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in ("layer1.0", "layer1.1", "layer2.0", "layer2.1", "layer3.0", "layer3.1"):
        halves = f"{block}.downsample.0.weight" in stored
        short = step(x, f"{block}.downsample.0", f"{block}.downsample.1", 2) if halves else x
        inner = step(x, f"{block}.conv1", f"{block}.bn1", 1 + halves).relu()
        x = (short + step(inner, f"{block}.conv2", f"{block}.bn2")).relu()
    return x


def test_the_encoder_is_the_published_network(imagenet):
    from gpu_roads.methods.learned.models.architectures import LARGE
    from gpu_roads.training.models.network import RoadNet

    net, features = RoadNet(LARGE).eval(), []
    net.load_pretrained()
    net.convs["mix16"].register_forward_pre_hook(lambda _, inputs: features.extend(inputs))
    image = torch.randn(1, 3, 64, 96, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        net(image)
    torch.testing.assert_close(features[0], plain_resnet(imagenet, image), atol=1e-3, rtol=1e-3)


def test_a_hub_out_of_reach_gets_one_line(tmp_path):
    scene = drawing.save(tmp_path / "grid.tif", drawing.photo(drawing.GRID, 9))
    labels = drawing.save(tmp_path / "mask.tif", drawing.mask(drawing.GRID, 8, (400, 400)))
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path), "HF_HUB_CACHE": str(tmp_path)}
    done = gpu_roads_process("train", scene, labels, "--size", "large", "-q", cwd=tmp_path, env=offline)
    assert (done.returncode, done.stderr.count("\n"), "HF_HOME" in done.stderr) == (2, 1, True), done.stderr


def test_damaged_weights_get_one_line(tmp_path, monkeypatch):
    from gpu_roads.training.models.pretrained import imagenet_weights

    (damaged := tmp_path / "model.safetensors").write_text("<html>")
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: str(damaged))
    with pytest.raises(gpu_roads.InputError, match="is damaged"):
        imagenet_weights()
