"""What is understood of a scene, and what is guessed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpu_roads.engine.run import File
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.scene.scene import Scene
from gpu_roads.support.crs import parse_crs


@dataclass(frozen=True, repr=False)
class SceneInfo:
    """A scene as `extract` would take it. `problem` says why it would refuse it."""

    _scene: Scene
    method: str | None
    _reason: str | None
    problem: str | None

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.rows())

    def _crs(self) -> tuple[str, str | None]:
        """Its name, and its code if it has one."""
        if not self._scene.georef.crs:
            return "no CRS", None
        crs = parse_crs(self._scene.georef.crs)
        return crs.name, ":".join(crs.to_authority() or ()) or None

    def to_dict(self) -> dict[str, Any]:
        """The facts that `--json` prints."""
        scene = self._scene
        return {
            "scene": scene.name,
            "width": scene.shape[1],
            "height": scene.shape[0],
            "band_count": scene.band_count,
            "dtype": scene.dtype,
            "bands": scene.roles,
            "sensor": scene.sensor,
            "radar_scale": scene.radar_scale,
            "georeference": scene.georef.kind,
            "crs": self._crs()[1] or scene.georef.crs,
            "gsd": scene.gsd,
            "pixel_m": scene.pixel_m,
            "extent_m": scene.extent_m,
            "nodata": scene.nodata if scene.nodata is None or math.isfinite(scene.nodata) else str(scene.nodata),
            "has_mask": scene.has_mask,
            "collar_values": scene.fills,
            "method": self.method,
            "guesses": scene.guesses,
            "warnings": scene.warnings,
            "files": scene.files,
            "band_sources": scene.band_sources,
            "radar_bands": scene.radar_bands,
            "sharpening_band": scene.sharpening_band,
            "scale_and_offset": scene.scaling,
            "control_point_residual": scene.georef.residual if scene.georef.gcps else None,
            "problem": self.problem,
        }

    def rows(self) -> list[tuple[str, str]]:
        """The table that the command prints."""
        scene, (crs, code) = self._scene, self._crs()
        (rows, cols), (across, down) = scene.shape, scene.extent_m
        roles = ",".join(f"{role}={number}" for role, number in scene.roles.items())
        invalid = [f"the value {scene.nodata or 0:g}"] * (scene.nodata is not None) + [
            "the file's mask"
        ] * scene.has_mask
        invalid += [f"wide areas of {', '.join(f'{value:g}' for value in scene.fills)}"] * bool(scene.fills)
        return [
            ("scene", scene.name),
            ("size", f"{cols} x {rows} pixels, {across / 1000:.4g} x {down / 1000:.4g} km"),
            ("pixel", "{:.4g} x {:.4g} m".format(*scene.pixel_m)),
            ("georeference", f"{scene.georef.kind}, {crs}" + (f" ({code})" if code else "")),
            ("bands", f"{scene.band_count} of {scene.dtype}: {roles}"),
            *((f"band {number}", source) for number, source in enumerate(scene.band_sources, 1)),
            *(("values", f"times {scale:g}, plus {offset:g}") for scale, offset in dict.fromkeys(scene.scaling or ())),
            ("sensor", scene.sensor + (f", {scene.radar_scale}" if scene.radar_scale else "")),
            ("no data", "; ".join(invalid) or "none"),
            (
                "method",
                f"none: {self.problem}" if self.problem else ", as ".join(filter(None, (self.method, self._reason))),
            ),
            *(("guessed", guess) for guess in scene.guesses or ["nothing"]),
            *(("warning", warning) for warning in scene.warnings),
        ]


def describe(sources: Sequence[File], settings: Settings) -> SceneInfo:
    scene, *others = settings.open_all(sources)
    if others:
        raise InputError(f"{scene.name} and {others[0].name}: are not one scene; ask for one at a time")
    try:
        scene.require_road_scale()
    except InputError as error:
        return SceneInfo(scene, None, None, str(error))
    return SceneInfo(scene, *settings.choose_method(scene), None)
