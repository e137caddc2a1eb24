"""A run's settings, from a configuration, `--set` and options, each over the one before."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpu_roads.config import CONFIG_VERSION, PATH_KEYS, RUN_KEYS, Options, Params, hint, normal_keys, validate
from gpu_roads.errors import InputError
from gpu_roads.methods import METHODS, method_class
from gpu_roads.methods.base import Method
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.scene.masks.detection import with_road_coding
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.overlay import limit_to_aoi
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.delivery import Source, as_mosaic, together
from gpu_roads.scene.validity.exclusion import with_exclusion
from gpu_roads.support.config_files import load_config
from gpu_roads.support.location import Location
from gpu_roads.support.vectors import geodata

SECTIONS = ("network", *METHODS)
_VECTOR_KEYS = ("aoi", "mask", "seeds", "context")
_MOST_RECORDED = 100_000  # letters of geometry that was given in Python
_METHOD_FILES = ("model", "seeds", "context")

logger = logging.getLogger(__name__)


def section_class(name: str) -> type[Params]:
    return NetworkParams if name == "network" else method_class(name).params_class


def areas_as_text(values: Mapping[str, Any]) -> dict[str, Any]:
    """Options hold text, so that workers and records can have them."""
    return {
        key: geodata.as_text(one) if key in _VECTOR_KEYS and one is not None else one for key, one in values.items()
    }


@dataclass(frozen=True)
class Settings:
    options: Options
    sections: dict[str, dict[str, Any]]
    file: str | None = None  # of the configuration

    @classmethod
    def of(
        cls,
        config: str | os.PathLike[str] | Mapping[str, Any] | None,
        overrides: Mapping[str, Any] | None,
        options: Mapping[str, Any],
    ) -> "Settings":
        """An option of None is one not given."""
        values: dict[str, Any] = {}
        if config is not None:
            values = areas_as_text(normal_keys(config) if isinstance(config, Mapping) else load_config(config))
            values.pop("version", None)
            cls._checked(values, "config" if isinstance(config, Mapping) else os.fspath(config))
        given = areas_as_text({key: value for key, value in options.items() if value is not None})
        validate(Options, given, "option")
        overrides = areas_as_text(normal_keys(overrides or {}))
        method = str(given.get("method") or overrides.get("method") or values.get("method") or "auto").strip().lower()
        for key, value in overrides.items():
            for path in _places_of(key, method):
                _assign(values, path, value)
        file = None if config is None or isinstance(config, Mapping) else os.fspath(config)
        return replace(cls._checked(values | given, "--set" if overrides else "option"), file=file)

    @classmethod
    def _checked(cls, values: dict[str, Any], origin: str) -> "Settings":
        for key, value in values.items():
            if key not in SECTIONS and key not in Options.model_fields:
                raise InputError(f"{origin}: unknown key {key}; {hint(key, _all_keys())}")
            if key in SECTIONS:
                if not isinstance(value, Mapping):
                    raise InputError(f"{origin}: {key} is a section; write [{key}] above its keys, or {key}.KEY=VALUE")
                validate(section_class(key), value, origin, f"{key}.")
        top = {key: value for key, value in values.items() if key not in SECTIONS}
        method = top["method"] = str(top.get("method", "auto")).strip().lower()
        if method not in ("auto", *METHODS):
            raise InputError(
                f"{origin}: there is no method {method}; {hint(method, {'auto', *METHODS} - {'vectorize'})}"
            )
        options = validate(Options, top, origin)
        if options.road is not None and method != "vectorize":
            raise InputError(f"--road {options.road}: names a mask's class; use `gpu-roads vectorize`")
        if options.mask_values is not None and options.mask is None:
            raise InputError("--mask-values: names the values of a mask; give that raster with --mask")
        for key in _METHOD_FILES:
            if getattr(options, key) is not None and method != "auto" and key not in method_class(method).reads:
                readers = [name for name in METHODS if key in method_class(name).reads]
                raise InputError(
                    f"{Location.of(getattr(options, key)).shown}: the method {method} reads no {key}; "
                    f"use --method {' or '.join(readers)}"
                )
        return cls(options, {key: dict(value) for key, value in values.items() if key in SECTIONS})

    def stated_sections(self) -> dict[str, Any]:
        """The parameters that the user set, each in its own type."""
        return {
            name: section_class(name).model_validate(values).model_dump(exclude_unset=True)
            for name, values in self.sections.items()
        }

    def with_absolute_paths(self) -> "Settings":
        """For workers, whose working directory may be another."""
        paths = {key: Location.of(path).text for key in PATH_KEYS if (path := getattr(self.options, key))}
        return Settings(self.options.model_copy(update=paths), self.sections)

    def open_all(self, sources: Sequence[str | os.PathLike[str]], name: str | None = None) -> list[Scene]:
        """Open the scenes that are to be fused. Several files may be one of them, unless each has its sensor named."""
        options = self.options
        scenes = [as_mosaic(sources)] if options.mosaic else list(sources)
        if not options.mosaic and len(options.sensor) <= 1:
            scenes = together(sources, sharpen=options.sharpen)
        if len(weights := self.stated_sections().get("network", {}).get("fusion_weights", ())) > len(scenes):
            raise InputError(
                f"network.fusion_weights: has {len(weights)} weights for {len(scenes)} scenes; give one each"
            )
        return [self.open(source, name, number, len(scenes)) for number, source in enumerate(scenes)]

    def open(self, source: Source, name: str | None = None, number: int = 0, count: int = 1) -> Scene:
        """Open the scene `number` of `count` that are fused."""
        options = self.options
        if len(options.sensor) not in (0, 1, count):
            raise InputError(f"--sensor: names {len(options.sensor)} sensors for {count} scenes; give one, or one each")
        scene = open_scene(
            source,
            name=name,
            bands=options.bands,
            gsd=options.gsd,
            nodata=options.nodata,
            sensor=options.sensor[number % len(options.sensor)] if options.sensor else None,
            radar_scale=options.radar_scale,
            imagery=options.method != "vectorize",
        )
        if options.method == "vectorize":
            full_scale = self.stated_sections().get("vectorize", {}).get("full_scale")
            scene = with_road_coding(scene, options.road, full_scale, band_is_named=options.bands is not None)
        if options.mask is not None:
            scene = with_exclusion(scene, options.mask, options.mask_values or ())
        return scene if options.aoi is None else limit_to_aoi(scene, options.aoi)

    def choose_method(self, scene: Scene) -> tuple[str, str | None]:
        """The method's name and, if `auto` chose it, why."""
        options = self.options
        if options.method != "auto":
            return options.method, None
        line_method = "intermap" if scene.sensor == "sar" else "tum"
        for key, name in zip(_METHOD_FILES, ("learned", "footprint", line_method), strict=True):
            if getattr(options, key) is not None:
                return name, f"it reads the {key} given"
        if scene.sensor == "sar":
            return line_method, "this is a radar scene"
        return "learned", f"this is an optical scene of {scene.gsd:.2g} m"

    def needs_onnx_runtime_on_gpu(self) -> bool:
        """Whether any scene could get a model that our own kernels cannot run."""
        from gpu_roads.methods.learned.method import needs_onnx_runtime

        stated = self.sections.get("learned", {})
        return self.options.method in ("auto", "learned") and needs_onnx_runtime(self.options.model, stated)

    def method_for(self, scene: Scene) -> Method[Any]:
        scene.require_road_scale()
        name, reason = self.choose_method(scene)
        if reason is not None:
            logger.info("%s: method %s, as %s", scene.name, name, reason)
        kind = method_class(name)
        own = kind.values_for(scene, self.sections.get(name, {}))
        network = validate(
            NetworkParams, kind.network_defaults | self.sections.get("network", {}), "configuration", "network."
        )
        return kind(scene, validate(kind.params_class, own, "configuration", f"{name}."), network, self.options)


def _as_recorded(path: str) -> str:
    location = Location.of(path)
    return path if location.is_inline and len(path) <= _MOST_RECORDED else location.shown


def recorded(method: Method[Any]) -> dict[str, Any]:
    """All that decided a result, in the form of a configuration file."""
    options = method.options.model_dump(exclude=set(RUN_KEYS), exclude_none=True)
    options = {
        key: _as_recorded(value) if key in PATH_KEYS else value for key, value in options.items() if value == value
    }
    sections = {method.name: method.params.model_dump(exclude_none=True), "network": method.network.model_dump()}
    return {"version": CONFIG_VERSION, **options, "method": method.name, **sections}


def _all_keys() -> list[str]:
    return [
        *Options.model_fields,
        *SECTIONS,
        *(f"{name}.{key}" for name in SECTIONS for key in section_class(name).model_fields),
    ]


def _places_of(key: str, method: str) -> list[list[str]]:
    """Where a `--set` key goes. A bare parameter goes to the method, or with `auto` to all that have it."""
    if "." in key or key in Options.model_fields or key in SECTIONS:
        return [key.split(".")]
    for names in (METHODS if method not in METHODS else [method], ["network"]):
        if owners := [name for name in names if key in section_class(name).model_fields]:
            return [[name, key] for name in owners]
    known = {*Options.model_fields, *NetworkParams.model_fields}
    known.update(
        field for name in (METHODS if method not in METHODS else [method]) for field in section_class(name).model_fields
    )
    raise InputError(
        f"--set: unknown key {key}{'' if method == 'auto' else f' for the method {method}'}; {hint(key, known)}"
    )


def _assign(values: dict[str, Any], path: list[str], value: Any) -> None:
    for key in path[:-1]:
        values[key] = dict(values[key]) if isinstance(values.get(key), Mapping) else {}
        values = values[key]
    known = values.get(path[-1])
    values[path[-1]] = {**known, **value} if isinstance(known, Mapping) and isinstance(value, Mapping) else value
