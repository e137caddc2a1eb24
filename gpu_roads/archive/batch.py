"""An archive, unattended: what is to do, doing it, and what came of it."""

import logging
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from multiprocessing import current_process
from pathlib import Path
from typing import Any

from gpu_roads.archive import scene_tasks
from gpu_roads.archive.finding import Found, find_scenes
from gpu_roads.archive.manifest import Manifest, Record, are_unchanged, configuration_of, with_earlier_models
from gpu_roads.archive.merge import plan_merge
from gpu_roads.archive.pools import InProcesses, OnCluster, Pool
from gpu_roads.archive.scene_tasks import Outputs
from gpu_roads.archive.scheduling import Job, Scheduler
from gpu_roads.backend import devices
from gpu_roads.backend.cpu import core_count
from gpu_roads.config import PATH_KEYS
from gpu_roads.engine.delivery import Destination, make_network
from gpu_roads.engine.execution.node import choose_device, start_workers
from gpu_roads.engine.execution.workers import Cluster, Threads
from gpu_roads.engine.run import Progress, input_files
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.models.loading import load_model
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.output.formats import NETWORK_SUFFIXES
from gpu_roads.scene.sources.delivery import files_of
from gpu_roads.support.files import check_folder, check_target, claimed, remove_abandoned
from gpu_roads.support.location import Location, digest_of
from gpu_roads.support.tables import check_output
from gpu_roads.support.version import __version__

_LOOKED_AHEAD = 1000  # jobs; up to so many, their total is exact from the start

logger = logging.getLogger(__name__)


@dataclass
class BatchSummary:
    """Scenes by name. `skipped` were done before or lie outside the AOI; `pending` is what a dry run would do."""

    done: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    merged: str | None = None
    length_km: float = 0.0
    megapixels: float = 0.0
    seconds: float = 0.0
    left_out: dict[str, str] = field(default_factory=dict)  # the files that are no scene, with the reason

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _share(shard: str | None) -> tuple[int, int]:
    parts = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", "0/1" if shard is None else str(shard))
    if parts is None or not int(parts[2]) or int(parts[1]) > int(parts[2]):
        raise InputError(f"--shard {shard}: is no share; write I/N, with I from 0 to N-1 or from 1 to N")
    return int(parts[1]) % int(parts[2]), int(parts[2])


class Batch:
    def __init__(self, inputs: Sequence[str | os.PathLike[str]], outputs: Outputs, settings: Settings) -> None:
        self.outputs, self.settings = outputs, settings
        folders = [folder for folder in (outputs.folder, outputs.previews, outputs.stages) if folder is not None]
        for folder in folders:
            check_folder(folder)
        for key in PATH_KEYS:
            path = getattr(settings.options, key)
            if path is not None and path.lower() != "auto":
                if (location := Location.of(path)).file is None and ":" not in path and not path.startswith("/vsi"):
                    raise InputError(f"{path}: no such file; check the path given as {key}")
                location.require_regular()
        if settings.options.model is not None:
            load_model(settings.options.model)
        found, left_out = find_scenes(inputs, folders, mosaic=settings.options.mosaic)
        self.manifest, self.configuration = Manifest(outputs.folder), configuration_of(settings)
        self.earlier_configurations = with_earlier_models(settings)
        self.scenes: dict[str, Found] = dict(zip(self.manifest.names(found), found, strict=True))
        self.inputs = (*input_files(inputs, settings), *(file for scene in found for file in files_of(scene.source)))
        self.summary, self.stack = BatchSummary(left_out=left_out), ExitStack()
        self._began: dict[str, float] = {}

    @cached_property
    def cluster(self) -> Cluster:
        """The workers, which start when they are first needed, and end with `self.stack`."""
        options, needs_onnx = self.settings.options, self.settings.needs_onnx_runtime_on_gpu
        cluster = self.stack.enter_context(start_workers(options, needs_onnx=needs_onnx, is_batch=True))
        assert isinstance(cluster, Cluster)
        return cluster

    def _pool(self) -> Pool:
        options = self.settings.options
        problem = "the CPU was asked for" if options.device == "cpu" else devices.missing_piece()
        if not problem or options.scheduler or options.dashboard is not None or current_process().daemon:
            return OnCluster(self.cluster)
        choose_device(options.device, problem)
        self.settings = replace(self.settings, options=options.model_copy(update={"device": "cpu"}))
        return InProcesses(options.workers or core_count(), scene_tasks.__name__)

    def is_done(self, name: str, record: Record | None = None) -> bool:
        record = record or self.manifest.read(name) or {}
        if record.get("state") != "done" or record["source"] != self.scenes[name].identity:
            return False
        wanted = [
            self.outputs.network(name),
            self.outputs.preview(name),
            self.outputs.stages and self.outputs.stages / name,
        ]
        return (
            record.get("configuration") in (self.configuration, *self.earlier_configurations)
            and are_unchanged(record.get("files", {}))
            and all(p.exists() for p in wanted if p)
        )

    def jobs(self, names: Sequence[str], *, overwrite: bool) -> Iterator[Job]:
        """Each is looked at only when it is asked for, so that a large archive's first result comes soon."""
        others, of_earlier_models = input_files([], self.settings), 0
        # An archive may be its own output folder, and hold rasters as GeoPackages.
        packages = [file for file in self.inputs if file.lower().endswith(".gpkg")]
        scenes_by_path = {os.path.realpath(file): file for file in packages}
        for name in names:
            record = self.manifest.read(name)
            if record is not None and not overwrite and self.is_done(name, record):
                self.summary.skipped.append(name)
                of_earlier_models += record["configuration"] != self.configuration and record["method"] == "learned"
                continue
            try:
                # A file that the manifest knows is this batch's own, to replace.
                check_target(
                    self.outputs.network(name),
                    overwrite=overwrite or record is not None,
                    inputs=[*others, scenes_by_path.get(os.path.realpath(self.outputs.network(name)))],
                )
            except InputError as error:
                self.summary.failed[name] = str(error)
            else:
                yield Job(name, self.scenes[name].source)
        if of_earlier_models:
            logger.warning(
                "%s: %d of its scenes were done with an earlier shipped model, and stay; --overwrite does them again",
                *(self.outputs.folder, of_earlier_models),
            )

    def _record(self, name: str, result: Record) -> None:
        self.manifest.write(
            name,
            {
                "source": self.scenes[name].identity,
                "gpu_roads": __version__,
                "configuration": self.configuration,
                **result,
            },
        )

    def process(self, jobs: Iterable[Job], count: int, progress: Progress | None) -> None:
        """`jobs` are those that are left to do of `count` scenes."""
        summary, ended = self.summary, 0

        def left() -> int:
            return count - len(summary.done) - len(summary.skipped) - len(summary.failed)

        def start(name: str) -> None:
            self._began[name] = time.monotonic()
            self._record(name, {"state": "running"})

        def end(name: str, result: Record) -> None:
            nonlocal ended
            self._record(name, {"error": None, **result, "seconds": round(time.monotonic() - self._began.pop(name), 3)})
            ended += 1
            if result["state"] == "done":
                summary.done.append(name)
                summary.length_km += result["length_km"]
                summary.megapixels += result["megapixels"]
            elif result["state"] == "outside":
                summary.skipped.append(name)
            else:
                summary.failed[name] = result["error"]
            outcome = (
                f"{result['length_km']:.2f} km by {result['method']}" if result["state"] == "done" else result["state"]
            )
            for level, key in ((logging.INFO, "guesses"), (logging.WARNING, "warnings")):
                for text in result.get(key, ()):
                    logger.log(level, "%s: %s", name, text)
            logger.info("[%d/%d] %s: %s", ended, ended + left(), name, outcome, extra={"is_progress": True})
            if progress is not None:
                progress(ended, ended + left())

        try:
            with closing(self._pool()) as pool:
                settings = self.settings.with_absolute_paths()
                Scheduler(pool, lambda: self.cluster, settings, self.outputs, start, end).run(jobs, left)
        except BaseException:
            self.stack.close()  # so that no worker still writes
            raise
        finally:
            self.tidy()

    def tidy(self) -> None:
        """Remove what a killed run or worker left."""
        for folder in filter(None, (self.outputs.folder, self.outputs.previews, self.manifest.folder)):
            remove_abandoned(folder)

    def merge_name(self, target: str | os.PathLike[str]) -> str:
        return "merge-" + digest_of(os.path.relpath(target, self.outputs.folder), 16)

    def merge(self, target: Path) -> None:
        done = [name for name in self.scenes if self.is_done(name)]
        states = [
            (self.manifest.read(name) or {}).get("state")
            for name in self.scenes.keys() - set(done) - self.summary.failed.keys()
        ]
        if any(state not in ("failed", "outside") for state in states):
            logger.warning(
                "%s: not written, as other shards have scenes to do; run --merge again once they end", target
            )
            return
        self.manifest.write(self.merge_name(target), {"source": target.name, "state": "merge"})
        methods = [record["method"] for name in done if (record := self.manifest.read(name)) and record["roads"]]
        params = NetworkParams(**self.settings.sections.get("network", {}))
        recipe = plan_merge([self.outputs.network(name) for name in done], methods, params)
        workers = Threads("cpu", 1) if recipe.lattice.shape == (1, 1) else self.cluster
        make_network(recipe, workers, Destination(target), lambda *_: None)
        self.summary.merged = str(target)


def run_batch(
    inputs: Sequence[str | os.PathLike[str]], outputs: Outputs, settings: Settings, *, shard: str | None, dry_run: bool,
    merge: str | os.PathLike[str] | None, overwrite: bool, progress: Progress | None,
) -> BatchSummary:  # fmt: skip
    began, (first, step) = time.monotonic(), _share(shard)
    batch = Batch(inputs, outputs, settings)
    target = None
    if merge is not None:
        target = check_output(
            merge,
            overwrite=overwrite or batch.manifest.read(batch.merge_name(merge)) is not None,
            inputs=batch.inputs,
            suffixes=NETWORK_SUFFIXES,
        )
        if target.absolute() in map(outputs.network, batch.scenes):
            raise InputError(f"{target}: is also a scene's own output; choose another name for --merge")
    names = list(batch.scenes)[first::step]
    jobs = batch.jobs(names, overwrite=overwrite)
    if dry_run:
        batch.summary.pending = [job.name for job in jobs]
        return batch.summary
    # Other shards and other archives may share the folder. Each scene's file has a claim of its own.
    share = batch.manifest.folder / digest_of(repr(names), 16)
    with batch.stack:
        if ahead := list(islice(jobs, _LOOKED_AHEAD)):
            with claimed(share, shown=outputs.folder):
                batch.process(chain(ahead, jobs), len(names), progress)
        if target is not None:
            batch.merge(target)
    batch.summary.done.sort()
    batch.summary.seconds = time.monotonic() - began
    return batch.summary
