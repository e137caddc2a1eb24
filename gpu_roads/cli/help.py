"""A command's help: an example, the basic options, and then the others by subject."""

from typing import Any

from typer.core import TyperCommand

_EXAMPLES = {
    "extract": "scene.tif -o roads.gpkg --preview roads.png",
    "batch": "archive/ -o networks/ --merge all.gpkg",
    "vectorize": "mask.tif -o roads.gpkg",
    "evaluate": "roads.gpkg reference.geojson --report report.html",
    "changes": "roads.gpkg reference.geojson -o changes.gpkg",
    "convert": "roads.gpkg -o roads.osm.pbf",
    "train": "images/ labels/ --fine-tune -o mine.onnx",
    "info": "scene.tif",
    "bench": "scene.tif --method spectral",
}
_BASIC = "Basic options"
_GROUPS = {
    "Reading scenes": "sensor bands gsd nodata mask mask_values",
    "Reading maps": "classes optional snap join_crossings crs road everywhere",
    "Tuning": "config assignments seeds context seed moved max_shift",
    "The model": "blend size teacher resolution_m batch_size rate share",
    "Running": "device workers tile_size scheduler dashboard work_dir shard",
    "Reporting": "debug_dir profile quiet json help",
}


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", _BASIC, *_GROUPS)}
        if self.name in _EXAMPLES:
            with formatter.section("Example"):
                formatter.write(f"  gpu-roads {self.name} {_EXAMPLES[self.name]}\n")
        for parameter in self.get_params(ctx):
            title = next((title for title, names in _GROUPS.items() if parameter.name in names.split()), _BASIC)
            if (row := parameter.get_help_record(ctx)) is not None:
                sections["Arguments" if parameter.param_type_name == "argument" else title].append(row)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
