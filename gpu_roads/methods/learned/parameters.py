"""A model's preprocessing, output and thresholds: from the user, else from its metadata, else by a stated guess."""

import json
import logging
from typing import Any, Literal

from pydantic import Field

from gpu_roads.config import validate
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.models.loading import Model
from gpu_roads.methods.tracing.centrelines import CentrelineParams
from gpu_roads.scene.bands.names import RGB

Role = Literal["pan", "coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir2"]
_ROAD_NAMES = ("road", "street", "highway")
# Other people's models mark whole surfaces, and are trained to be cut at a half.
_USUAL_THRESHOLDS = {"threshold": 0.5, "low_threshold": 0.3}
_USUAL_TRACING = _USUAL_THRESHOLDS | {"end_share": 1.0, "bridge_m": 16.0, "path_doubt_m": 15.0, "least_chance": 0.0}
# A mean of two is less extreme than either.
_ACCURATE_THRESHOLDS = {"threshold": 0.6, "low_threshold": 0.35}

logger = logging.getLogger(__name__)


class LearnedParams(CentrelineParams):
    """A model's metadata may hold any of these, in place of the defaults."""

    threshold: float = Field(0.7, gt=0, le=1, description="this probability is road; less in coarse pixels")
    low_threshold: float = Field(0.4, gt=0, le=1, description="this is road where it joins two roads")
    threshold_share: float = Field(1.0, ge=0.1, le=1.2, description="of the default thresholds; less finds more road")
    end_share: float = Field(0.8, gt=0, le=1, description="a dead end runs on down to this share of the threshold")
    bridge_m: float = Field(30.0, ge=0, le=200, description="how far the low threshold reaches from a road")
    max_width_m: float = Field(40.0, gt=0, le=300, description="wider areas get no centreline")
    path_m: float = Field(80.0, ge=0, le=100, description="the longest path through the probabilities over a gap")
    path_doubt_m: float = Field(
        40.0, ge=0, le=1000, description="that path's length, each metre weighed by ln(threshold / probability)"
    )
    least_chance: float = Field(0.4, ge=0, le=0.95, description="less likely stretches go, unless they save a detour")
    backbone: str | None = Field(
        None, description="facebook/dinov2-small or its folder, as the preset `accurate` sets it"
    )
    head: str | None = Field(None, description="the weights on that backbone, in place of the shipped ones")
    int8: bool = Field(True, description="on the CPU, run the model's faster quantised form if it has one")
    resolution_m: float | None = Field(None, ge=0.05, le=20, description="the pixel size that the model wants")
    input_bands: tuple[Role, ...] | None = Field(None, min_length=1, description="the bands that it takes, in order")
    normalisation: Literal["standard", "unit", "imagenet", "raw"] | None = Field(
        None, description="its input: standardised over the scene, 0 to 1, ImageNet's, or the file's own values"
    )
    full_scale: float | None = Field(None, gt=0, le=1e9, description="the sample that becomes 1 in unit and imagenet")
    mean: tuple[float, ...] | None = Field(None, min_length=1, description="is subtracted from each band after that")
    std: tuple[float, ...] | None = Field(None, min_length=1, description="then divides each band")
    output: Literal["probabilities", "logits"] | None = Field(None, description="what the model gives")
    road_class: tuple[int, ...] | None = Field(None, min_length=1, description="its classes that are road, from 0")
    window: int | None = Field(None, ge=32, le=4096, description="run a model of any size on squares of this side")


def _decoded(text: str) -> Any:
    """Metadata is text; Deepness writes JSON into it."""
    try:
        return json.loads(text)
    except ValueError:
        return text


def _from_deepness(metadata: dict[str, Any]) -> dict[str, Any]:
    """Our keys for those of a model of the Deepness zoo, which scales to 0 to 1 and counts in centimetres."""
    if "model_type" not in metadata:
        return {}
    names = {"standardization_mean": "mean", "standardization_std": "std", "seg_thresh": "threshold"}
    values = {ours: metadata[theirs] for theirs, ours in names.items() if theirs in metadata} | {
        "normalisation": "unit"
    }
    if isinstance(metadata.get("resolution"), int | float):
        values["resolution_m"] = metadata["resolution"] / 100
    return values | ({"window": metadata["tiles_size"]} if "tiles_size" in metadata else {})


def _road_classes(model: Model, names: Any) -> tuple[int, ...]:
    if model.classes == 1:
        return (0,)
    names = names.split(",") if isinstance(names, str) else names
    named = {str(key): str(name) for key, name in (enumerate(names) if isinstance(names, list) else names.items())}
    words = {key: name.lower().replace("-", "_").replace(" ", "_").strip("_").split("_") for key, name in named.items()}
    roads = tuple(
        int(key)
        for key, parts in words.items()
        if key.isdecimal()
        and any(part.startswith(_ROAD_NAMES) for part in parts)
        and not {"no", "non", "not"} & {*parts}
    )
    if roads:
        return roads
    if model.classes == 2 and not named:
        logger.info("%s: class 1 of its two is taken as road (road_class overrides that)", model.name)
        return (1,)
    listed = f" ({', '.join(f'{key} {name}' for key, name in named.items())})" if named else ""
    raise InputError(f"{model.name}: has {model.classes} classes{listed}; name the road's with --set road_class=N")


def resolve_parameters(model: Model, stated: LearnedParams) -> LearnedParams:
    """Return the parameters with all that the model needs filled in, and print what was guessed."""
    metadata = {key: _decoded(text) for key, text in model.metadata.items()}
    keys = LearnedParams.model_fields.keys() - {"backbone", "head"}  # exporters use these words for the architecture
    own = _from_deepness(metadata) | {key: metadata[key] for key in keys if key in metadata}
    values = validate(LearnedParams, own, f"{model.name}: its metadata").model_dump(exclude_unset=True)
    values |= stated.model_dump(exclude_unset=True, exclude_none=True)

    def guess(key: str, value: Any, words: str) -> None:
        if key not in values:
            values[key] = value
            if "gpu_roads_format" not in metadata:  # which promises these defaults
                logger.info("%s: %s (%s overrides that)", model.name, words, key)

    if "normalisation" not in values and not model.is_plain:
        raise InputError(
            f"{model.name}: does not say how its input is scaled; give --set normalisation=imagenet, "
            "or unit for 0 to 1, raw for the file's own values, or standard"
        )
    guess("normalisation", "standard", "its input is taken to be standardised over the scene")
    guess("resolution_m", model.spec.resolution_m, f"it is taken to want pixels of {model.spec.resolution_m:g} m")
    if model.bands == 4:
        guess("input_bands", (*RGB, "nir"), "its bands are taken as red, green, blue and near infrared")
    if model.gives_logits:
        guess("output", "logits", "its output leaves 0 to 1, and is taken as logits")
    if "road_class" not in values:
        names = metadata.get("class_names")
        values["road_class"] = _road_classes(model, names if isinstance(names, str | list | dict) else {})
    if values["normalisation"] != "standard" or not model.is_plain:
        values = _USUAL_TRACING | values
    given = set(values)
    if "backbone" in values:
        values = _ACCURATE_THRESHOLDS | values
        values["low_threshold"] = min(values["low_threshold"], values["threshold"])
    params = LearnedParams.model_construct(given, **values)
    _check(model, params)
    return params


def is_trained_here(model: Model) -> bool:
    return "max_upsampling" in model.metadata


def has_default_thresholds(params: LearnedParams) -> bool:
    return not params.model_fields_set & _USUAL_THRESHOLDS.keys()


def with_scaled_thresholds(params: LearnedParams, share: float) -> LearnedParams:
    """The parameters with `share` of their thresholds."""
    return params.model_copy(update={key: round(share * getattr(params, key), 2) for key in _USUAL_THRESHOLDS})


def _check(model: Model, params: LearnedParams) -> None:
    if params.input_bands is None and model.bands not in (1, 3):
        raise InputError(
            f"{model.name}: takes {model.bands} bands; name them in order, as --set input_bands=blue,green,red,..."
        )
    for key in ("input_bands", "mean", "std"):
        if (given := getattr(params, key)) is not None and len(given) != model.bands:
            raise InputError(f"{model.name}: takes {model.bands} bands, but {key} has {len(given)}; give one for each")
    if params.std is not None and min(params.std) <= 0:
        raise InputError(f"{model.name}: std must be above 0; give each band's standard deviation")
    if not all(0 <= number < model.classes for number in params.road_class or ()):
        raise InputError(f"{model.name}: has the classes 0 to {model.classes - 1}; correct road_class")
    if params.window is not None and model.window is None and params.window % model.spec.stride:
        raise InputError(f"{model.name}: takes sides that are multiples of {model.spec.stride}; correct window")
