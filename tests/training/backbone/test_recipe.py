"""From labelled scenes through cached features to a head, and from that to the small network."""

import numpy as np
import pytest

from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.methods.learned.models.loading import SHIPPED
from tests import drawing
from tests.drawing import GRID

torch = pytest.importorskip("torch")


def test_the_adapters_learn_and_merged_give_what_they_gave_in_training(backbone, saved, tmp_path, monkeypatch):
    from gpu_roads.methods.learned.backbone.encoder import Encoder
    from gpu_roads.methods.learned.backbone.head import Head
    from gpu_roads.training.backbone import adapt
    from gpu_roads.training.data.dataset import TrainingSet
    from gpu_roads.training.data.pairs import find_pairs

    pairs = find_pairs(drawing.save(tmp_path / "grid.tif", drawing.photo(GRID, 9)), saved("grid.gpkg", *GRID))
    sets, heads, losses = [TrainingSet(drawing.labelled(pairs), SMALL)], (Head(), Head()), []
    monkeypatch.setattr(adapt, "_BATCH_SIZE", 1)
    monkeypatch.setattr(adapt, "_RATE", 0.2)
    for head in heads:  # the second finds the checkpoint
        options = {
            "device": "cpu",
            "cores": 1,
            "checkpoint": tmp_path / "c",
            "on_step": lambda *one: losses.append(one),
        }
        adapt.adapt(head, str(backbone), sets, [1], 1, **options)
    assert len(losses) == 1
    torch.testing.assert_close(*(head.state_dict() for head in heads))

    image, encoder = torch.randn(1, 3, 64, 64), Encoder(str(backbone), "cpu")
    plain = encoder(image).float()
    heads[0].adapters.attach_to(encoder.model)
    with torch.autocast("cpu", torch.bfloat16, encoder.dtype == torch.bfloat16):
        attached = encoder(image).float()
    merged = Encoder(str(backbone), "cpu", heads[0].adapters.merge_into)(image).float()
    assert (merged - attached).abs().mean() < 0.2 * (merged - plain).abs().mean()


def test_features_are_cached_once_and_both_models_learn_from_them(backbone, saved, tmp_path, monkeypatch):
    from gpu_roads.methods.learned.backbone.encoder import REPOSITORY, Encoder
    from gpu_roads.training.backbone import distil, features, fit
    from gpu_roads.training.data.dataset import TrainingSet
    from gpu_roads.training.data.pairs import find_pairs
    from gpu_roads.training.models.onnx_file import from_onnx

    pairs = find_pairs(drawing.save(tmp_path / "grid.tif", drawing.photo(GRID, 9)), saved("grid.gpkg", *GRID))
    sets, encoder, threads = (
        [TrainingSet(drawing.labelled(pairs), SMALL)],
        Encoder(REPOSITORY, "cpu"),
        torch.get_num_threads(),
    )
    for name, count in (("whole", 3), ("resumed", 2), ("resumed", 3)):
        features.cache_features(
            sets, [1], encoder, count, tmp_path / name, device="cpu", cores=1, on_crop=lambda *_: None
        )
        with open(tmp_path / "resumed", "ab") as file:
            file.write(b"cut short" * (count == 2))
    assert (tmp_path / "whole").read_bytes() == (tmp_path / "resumed").read_bytes()
    cached, losses = np.memmap(tmp_path / "whole", features.CACHED, "r"), []

    monkeypatch.setattr(fit, "_BATCH_SIZE", 3)
    head = fit.fit_head(cached, np.arange(3), 25, device="cpu", on_step=lambda *step: losses.append(step[2]))
    assert losses[-1] < 0.6 * losses[0]

    # A crop's targets are turned and mirrored as it is.
    monkeypatch.setattr(distil, "_BATCH_SIZE", 2)
    plain = fit.batch_of(cached, np.arange(3), "cpu").batch.distance
    teaching = distil.teaching_of(cached, np.array([2, 0]), head, from_onnx(SHIPPED), "cpu")
    marked = teaching._replace(logits=plain[teaching.rows])
    for seed in range(8):
        batch, soft_target, _ = distil._cached_batch(marked, np.random.default_rng(seed), "cpu")
        torch.testing.assert_close(soft_target.logits, batch.distance)

    net, losses = from_onnx(SHIPPED), []
    options = {
        "minutes": 0.02,
        "rate": 0.002,
        "cached_every": 2,
        "seed": 0,
        "device": "cpu",
        "cores": 2,
        "checkpoint": tmp_path / "c",
    }
    distil.distil(
        net,
        sets,
        [1],
        teaching,
        **options,
        on_step=lambda *step: losses.append(step[2]),
    )
    resumed = from_onnx(SHIPPED)
    options["minutes"] /= 2  # which its checkpoint has used up
    distil.distil(
        resumed,
        sets,
        [1],
        teaching,
        **options,
        on_step=lambda *step: losses.append(np.nan),
    )
    torch.set_num_threads(threads)
    assert np.isfinite(losses).all() and not torch.equal(net.inner_weights()[0], from_onnx(SHIPPED).inner_weights()[0])
    assert torch.equal(resumed.inner_weights()[0], net.inner_weights()[0])
