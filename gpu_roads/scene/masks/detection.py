"""Finding out how a mask codes its roads: from `--road`, else by a stated guess or a question to the user."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.scene.bands.road_coding import COLOUR_TOLERANCE, RoadCoding, linked
from gpu_roads.scene.pixels.collars import THIN, solidity
from gpu_roads.scene.pixels.survey import Survey
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import open_scene_file, reading
from gpu_roads.support.remote import retried

# The full scale of a probability that is not scaled to 1: percent, a byte, per mille, ten thousand, and two bytes.
_FULL_SCALES = (100, 255, 1000, 10_000, 65_535)
# Rounding may lift a probability this far over its full scale.
_OVERSHOOT = 1.05
_LEAST_PROBABILITY = -0.3  # cubic resampling swings below 0
_REACHED = 0.75  # the share of its full scale that a model's most confident road has
_IGNORE = 255
_SPAN = re.compile(r"(-?\d+(?:\.\d+)?)\s*(?:-|\u2013|\.\.|:)\s*(-?\d+(?:\.\d+)?)?")
# A map of classes has at most this many values. Values up to the second number are never a probability.
_MOST_CLASSES, _ONLY_CLASSES_UP_TO = 64, 20
# Roads cover less than this share of any mask but the tiniest.
_MOST_ROAD = 0.35
Found = tuple[RoadCoding, str | None]
_MOSTLY_THIN = 0.2  # the solidity of roads with some squares and car parks
# Probabilities in whole numbers reach their top, and sum to it, within this share, nearly everywhere.
_ROUNDING, _NEARLY_ALL = 0.02, 0.99
_NOISE_FLOOR = 0.1  # of a probability's top: under it the ground is level too
# In a mask of two colours, these shares are a blend of the two, lie within the last of one, and are the ground.
_BLENDS, _NEAR_AN_END, _GROUND, _NEAR = 0.998, 0.9, 0.2, 0.2


@retried
def with_road_coding(scene: Scene, road: str | None, full_scale: float | None, *, band_is_named: bool) -> Scene:
    """The scene of a mask, as one band that holds the road's probability times 255."""
    with reading(scene.path, scene.name), open_scene_file(scene) as dataset:
        is_alpha = [colour.name == "alpha" for colour in dataset.colorinterp]
        palette = dataset.colormap(1) if dataset.colorinterp[0].name == "palette" else None
        bands = [n for n in range(1, dataset.count + 1) if not is_alpha[n - 1]]
        bands = sorted(scene.roles.values()) if band_is_named else bands
        alphas = [n for n in range(1, dataset.count + 1) if is_alpha[n - 1] and not band_is_named]
        survey = Survey.of(dataset, [*bands, *alphas], scene.scaling)
    guesses: list[str | None] = []
    if alphas and road is None and _is_in_alpha(survey, len(bands)):
        survey, scene = survey.only([len(bands)]), replace(scene, has_mask=False, nodata=None)
        guesses.append("its roads are taken from its alpha band")
    else:
        survey = survey.only(list(range(len(bands))))
    if len(survey.bands) > 1 and (survey.samples == survey.samples[0]).all():
        survey = survey.only([0])
    if scene.nodata is not None and len(survey.bands) == 1 and _is_road_itself(survey, scene.nodata, road):
        guesses.append(f"its nodata value, {scene.nodata:g}, is taken as a value like any other")
        scene = replace(scene, nodata=None)
    survey = survey.without(scene.nodata)
    warnings: tuple[str, ...] = ()
    if road is not None:
        coding, guess = _named(scene.name, survey, road, palette), None
        if _holds_ignored(survey) and not coding.probability(np.full((1, 1, 1), _IGNORE), True, scene.name)[0].any():
            coding, guess = replace(coding, ignored=(_IGNORE,)), "255 is taken as 'ignore'"
        if not coding.probability(survey.samples[:, None], True, scene.name)[0].any():
            warnings = (f"--road {road} matches none of its pixels, which hold {survey.listed()}",)
    elif len(survey.bands) == 1:
        coding, guess = _of_one_band(scene.name, survey, full_scale)
    else:
        coding, guess = _of_several_bands(scene.name, survey)
    levels, known = coding.probability(
        survey.samples[[survey.bands.index(n) for n in coding.bands], None], True, scene.name
    )
    coding = replace(coding, highest=int(levels.max(initial=0, where=known)) / 255)
    return replace(
        scene,
        roles={"pan": 1},
        coding=coding,
        guesses=(*scene.guesses, *filter(None, (*guesses, guess))),
        warnings=(*scene.warnings, *warnings),
    )


def _holds_ignored(survey: Survey) -> bool:
    """Whether it has 255 far above the numbers of its classes."""
    values = survey.distinct[0][0]
    return len(survey.bands) == 1 and len(values) > 2 and values[-1] == _IGNORE and values[-2] < _MOST_CLASSES


def _is_in_alpha(survey: Survey, alpha: int) -> bool:
    is_opaque = [window[alpha] > 0 for window in survey.windows]
    colours = survey.samples[:alpha]
    is_blank = bool((colours == colours[:, :1]).all())
    return 0 < np.mean(survey.samples[alpha] > 0) < 1 and (is_blank or solidity(is_opaque) < THIN)


def _is_road_itself(survey: Survey, nodata: float, road: str | None) -> bool:
    """Writers tag 255 as nodata by habit. Real gaps in a mask are wide, and leave it some roads."""
    is_tagged = [window[0] == nodata for window in survey.windows]
    if road is not None:
        return f"{nodata:g}" in (part.strip() for part in road.split(","))
    others = survey.samples[0][survey.samples[0] != nodata]
    if not len(others) or len(others) == survey.samples.shape[1]:
        return False
    is_just_above = others.max() < nodata <= (1 + _ROUNDING) * others.max()
    is_above_a_probability = len(np.unique(others)) > _MOST_CLASSES and is_just_above
    return (np.ptp(others) == 0 and solidity(is_tagged) < _MOSTLY_THIN) or bool(
        is_above_a_probability and solidity(is_tagged) < THIN
    )


def _named(name: str, survey: Survey, road: str, palette: dict[int, tuple[int, ...]] | None) -> RoadCoding:
    parts = [part.strip() for part in road.split(",") if part.strip()]
    if parts and all(re.fullmatch(r"#?[0-9a-fA-F]{6}", part) and not part.isdecimal() for part in parts):
        colours = tuple(tuple(bytes.fromhex(part.lstrip("#"))) for part in parts)
        if palette is not None:
            return RoadCoding(survey.bands, classes=tuple(n for n, own in palette.items() if own[:3] in colours))
        if len(survey.bands) != 3 and any(len(set(colour)) > 1 for colour in colours):
            raise InputError(f"{name}: has no colours, but {survey.listed()}; name the road's value with --road")
        return RoadCoding(survey.bands, colours=tuple(colour[: len(survey.bands)] for colour in colours))
    spans = [_SPAN.fullmatch(part) for part in parts]
    ranges = tuple((float(span[1]), float(span[2] or "inf")) for span in spans if span)
    try:
        values = tuple(float(part) for part, span in zip(parts, spans, strict=True) if not span)
    except ValueError:
        values = (np.nan,)
    if not parts or not np.isfinite(values).all() or any(low > high for low, high in ranges):
        raise InputError(f"--road {road}: is no value or colour; write 3, or 2,5, or 1-40, or '#6ec1e4'")
    if len(survey.bands) == 1:
        return RoadCoding(survey.bands, classes=values, ranges=ranges)
    classes, are_logits = range(len(survey.bands)), _are_logits(survey)
    total = 1.0 if are_logits else _constant_sum(survey)
    if total is None or not all(value in classes for value in values):
        raise InputError(
            f"{name}: has {len(survey.bands)} bands; name the road's colour, or its band with --bands pan=N"
        )
    weights = tuple((n in values or any(low <= n <= high for low, high in ranges)) / total for n in classes)
    return RoadCoding(survey.bands, weights=weights, link="softmax" if are_logits else None)


def _are_logits(survey: Survey) -> bool:
    return bool(survey.samples.min(initial=0) < _LEAST_PROBABILITY)


def _of_scores(name: str, survey: Survey, values: NDArray[Any]) -> Found:
    """One band with negative values, whose ground is the greater part."""
    bands, low, high, usual = survey.bands, float(values[0]), float(values[-1]), float(np.median(survey.samples))
    if len(values) > 2 and values[1] >= 0:
        coding, guess = _of_one_band(name, survey.without(low), None)
        return replace(coding, ignored=(*coding.ignored, low)), "; ".join(
            filter(None, (f"{low:g} is taken as no data", guess))
        )
    if usual < -0.5 and low >= -_OVERSHOOT and 0 < high <= _OVERSHOOT:
        return RoadCoding(bands, weights=(0.5,), constant=0.5), "its values are taken as probabilities from -1 to 1"
    if usual < 0 and _LEAST_PROBABILITY < high <= 0:
        return RoadCoding(bands, weights=(1.0,), link="exp"), "its values are taken as logarithms of probabilities"
    if usual < 0:
        return RoadCoding(bands, weights=(1.0,), link="sigmoid"), "its values are taken as logits"
    if _is_dark_on_white(survey, 0):
        return RoadCoding(
            bands, weights=(-1.0,), constant=1.0, link="sigmoid"
        ), "its values are taken as the ground's logits"
    raise _no_probability(name, low, high)


def _no_probability(name: str, low: float, high: float) -> InputError:
    return InputError(
        f"{name}: holds values from {low:.4g} to {high:.4g}, which is no mask, probability or logit; "
        "pass --nodata, or name the road's values with --road LOW-HIGH or --set full_scale=N"
    )


def _is_dark_on_white(survey: Survey, middle: float) -> bool:
    is_dark = [window.mean(axis=0) < middle for window in survey.windows]
    is_few = survey.samples.size > 0 and 0 < np.mean(survey.samples.mean(axis=0) < middle) < _MOST_ROAD
    return bool(is_few and solidity(is_dark) < _MOSTLY_THIN)


def _of_one_band(name: str, survey: Survey, full_scale: float | None) -> Found:
    bands, values = survey.bands, survey.distinct[0][0]
    if full_scale is not None:
        return RoadCoding(bands, weights=(1 / full_scale,)), None
    low, high = (float(values[0]), float(values[-1])) if len(values) else (0.0, 0.0)
    is_whole = bool((values == np.round(values)).all())
    if is_whole and len(values) == 3 and high == _IGNORE and values[1] < _ONLY_CLASSES_UP_TO:
        coding = _of_one_band(name, survey.without(_IGNORE), None)[0]
        road = coding.classes[0] if coding.classes else values[1]
        return replace(coding, ignored=(_IGNORE,)), f"255 is taken as 'ignore', and {road:g} as road"
    if low < _LEAST_PROBABILITY and len(values) > 1 and not (is_whole and len(values) == 2):
        return _of_scores(name, survey, values)
    if high > _FULL_SCALES[-1]:
        raise _no_probability(name, low, high)
    if is_whole and len(values) == 2:
        if _is_dark_on_white(survey, (low + high) / 2):
            return RoadCoding(bands, classes=(low,)), f"{low:g} is taken as road, on a ground of {high:g}"
        guess = None if low == 0 and high in (1, 255, 65_535) else f"{high:g} is taken as road, and {low:g} as ground"
        ignored = (_IGNORE,) if high < _ONLY_CLASSES_UP_TO else ()
        # As a slope, this also serves the soft edges that the survey may have missed.
        slope = 1 / (high - low)
        return RoadCoding(bands, weights=(slope,), constant=-low * slope, ignored=ignored, largest=high), guess
    if is_whole and len(values) > 2 and _are_classes(survey, values):
        raise InputError(
            f"{name}: is a map of several classes, {survey.listed()}; "
            f"name the road's with --road VALUE, or a range such as --road {values[1]:g}-{high:g}"
        )
    scale = next(full for full in (1, *_FULL_SCALES) if high <= full * (_OVERSHOOT if full == 1 else 1))
    # A sum over an ensemble has a scale of its own. A byte's or a share's is never in doubt, however timid the model.
    if high < _REACHED * scale and scale > 1 and survey.samples.dtype != np.uint8:
        scale = math.ceil(high)
    guess = None if scale in (1, 255) else f"its values are taken as probabilities from 0 to {scale}"
    if _is_dark_on_white(survey, scale / 2):
        return RoadCoding(bands, weights=(-1 / scale,), constant=1.0), "its roads are taken to be dark on white"
    return RoadCoding(
        bands,
        weights=(1 / scale,),
        largest=np.inf if scale in _FULL_SCALES[1:] else scale * (_OVERSHOOT if scale in (1, 100) else 1 / _REACHED),
    ), guess


def _are_classes(survey: Survey, values: NDArray[Any]) -> bool:
    """Between its extremes a probability slopes, where a map of classes has level patches."""
    if len(values) > _MOST_CLASSES:
        return _are_numbered(survey, values[0])
    if values[-1] <= _ONLY_CLASSES_UP_TO:
        return True
    between = level = 0
    for (window,) in survey.windows:
        own = window[:-1, :-1]
        is_between = np.isin(own, values[1:-1]) & (
            (own > _NOISE_FLOOR * values[-1]) | (len(values) <= _ONLY_CLASSES_UP_TO)
        )
        between += int(is_between.sum())
        level += int((is_between & (own == window[1:, :-1]) & (own == window[:-1, 1:])).sum())
    return level > 0.5 * between


def _are_numbered(survey: Survey, ground: float) -> bool:
    """Roads with a number each border mostly on the ground, where a probability's values border on each other."""
    on_ground = on_others = 0
    for (window,) in survey.windows:
        for own, beside in ((window[1:], window[:-1]), (window[:, 1:], window[:, :-1])):
            low, high = np.minimum(own, beside), np.maximum(own, beside)
            on_ground += int(((low == ground) & (high > ground)).sum())
            on_others += int(((low > ground) & (high > low)).sum())
    return on_ground > 1.5 * on_others


def _constant_sum(survey: Survey) -> float | None:
    """The sum of the bands, if they are the probabilities of classes."""
    totals = survey.samples.sum(axis=0, dtype=np.float64)
    total = float(np.median(totals)) if len(totals) else 0.0
    return total if total > 0 and np.mean(np.abs(totals - total) <= _ROUNDING * total) > _NEARLY_ALL else None


def _of_several_bands(name: str, survey: Survey) -> Found:
    bands, samples = survey.bands, survey.samples
    if _are_logits(survey):
        shares = linked(samples.astype(np.float32), "softmax").mean(axis=1)
        if len(bands) > 2:
            listed = ", ".join(f"{n} ({share:.1%})" for n, share in enumerate(shares))
            raise InputError(f"{name}: holds the logits of the classes {listed}; name the road's with --road CLASS")
        guess = f"its two bands are taken as logits, and the rarer class, band {bands[shares.argmin()]}, as road"
        return RoadCoding(bands, weights=tuple(1.0 * (np.arange(2) == shares.argmin())), link="softmax"), guess
    total = _constant_sum(survey)
    if total is not None and len(bands) == 2:
        road = int(samples.mean(axis=1).argmin())
        guess = f"its two bands sum to {total:g}, and the rarer class, band {bands[road]}, is taken as road"
        return RoadCoding((bands[road],), weights=(1 / total,)), guess
    if total is not None and (len(bands) != 3 or samples.dtype.kind == "f"):
        shares = ", ".join(f"{n} ({share:.1%})" for n, share in enumerate(samples.mean(axis=1) / total))
        raise InputError(f"{name}: holds the probabilities of the classes {shares}; name the road's with --road CLASS")
    if len(bands) != 3:
        raise InputError(f"{name}: has {len(bands)} bands, but a mask has one; name the road's with --bands pan=N")
    return _of_colours(name, survey)


def _of_colours(name: str, survey: Survey) -> Found:
    """One colour on another, with the blends at its edges, is a mask. The commonest colour is the ground."""
    bands, (colours, counts) = survey.bands, survey.distinct
    ground = colours[:, counts.argmax()].astype(np.float64)
    steps = colours - ground[:, None]
    farthest = steps[:, (np.linalg.norm(steps, axis=0) ** 4 * counts).argmax()]
    along = farthest / max(float(farthest @ farthest), 1e-9)
    share = along @ steps
    is_blend = np.abs(steps - farthest[:, None] * share).max(axis=0) <= 2 * COLOUR_TOLERANCE
    is_near_an_end = np.minimum(np.abs(share), np.abs(share - 1)) < _NEAR
    shares = counts / counts.sum()
    if shares[is_blend].sum() > _BLENDS and shares[is_near_an_end].sum() > _NEAR_AN_END and shares.max() > _GROUND:
        coding = RoadCoding(bands, weights=tuple(along), constant=-float(along @ ground))
        return coding, f"{survey.text_of(ground + farthest)} is taken as road, on a ground of {survey.text_of(ground)}"
    if np.sort(counts)[-_MOST_CLASSES:].sum() < 0.5 * counts.sum():
        raise InputError(
            f"{name}: is a colour image, not a road mask; use `gpu-roads extract`, or name a band with --bands pan=N"
        )
    raise InputError(f"{name}: is a map of several colours, {survey.listed()}; name the road's with --road '#RRGGBB'")
