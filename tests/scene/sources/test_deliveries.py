"""Scenes that come as several files, as STAC items or as xarrays."""

import shutil
import zipfile

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.control import GroundControlPoint

import gpu_roads
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.pixels import reader
from tests import drawing
from tests.drawing import GRID, NORTH_UP, lines, on_map

DEEP = drawing.photo(GRID, 9).astype(np.uint16) * 8
BANDS = dict(zip(RGB, DEEP, strict=True)) | {"nir": 3000 - DEEP[0], "other": DEEP[1].T.copy()}
S2, GRANULE = "T33UUP_20260401T101031", "S2A_MSIL2A_20260401.SAFE/GRANULE/L2A_T33UUP"
LAYOUTS = {
    "sentinel": {
        **{f"{GRANULE}/IMG_DATA/R10m/{S2}_{n}_10m.tif": (role, 1) for n, role in (("B02", "blue"), ("B03", "green"))},
        f"{GRANULE}/IMG_DATA/R10m/{S2}_B04_10m.tif": ("red", 1),
        f"{GRANULE}/IMG_DATA/R10m/{S2}_AOT_10m.tif": ("other", 1),
        f"{GRANULE}/IMG_DATA/R20m/{S2}_B02_20m.tif": ("other", 2),
        f"{GRANULE}/IMG_DATA/R20m/{S2}_B8A_20m.tif": ("nir", 2),
        f"{GRANULE}/IMG_DATA/R20m/{S2}_SCL_20m.tif": ("other", 2),
        f"{GRANULE}/IMG_DATA/R60m/{S2}_B01_60m.tif": ("other", 5),
        f"{GRANULE}/QI_DATA/MSK_DETFOO_B02.tif": ("other", 1),
    },
    "landsat 8": {
        f"LC08_L2SP_192026_{name}.TIF": (role, 1)
        for name, role in {
            "SR_B2": "blue",
            "SR_B3": "green",
            "SR_B4": "red",
            "SR_B5": "nir",
            "QA_PIXEL": "other",
        }.items()
    },
    "landsat 7": {f"LE07_L1TP_B{n}.TIF": (role, 1) for n, role in enumerate(("blue", "green", "red", "nir"), 1)},
    "hls": {
        f"HLS.L30.T33UUP.2026091T101031.v2.0.{name}.tif": (role, 1)
        for name, role in {"B02": "blue", "B03": "green", "B04": "red", "B05": "nir", "Fmask": "other"}.items()
    },
    "words": {f"{role}.tif": (role, 1) for role in (*RGB, "nir")},
}


def averaged(image, factor):
    rows, cols = (side // factor for side in image.shape[-2:])
    return image.reshape(-1, rows, factor, cols, factor).mean(axis=(2, 4)).astype(image.dtype)


def save(path, image, factor=1, **options):
    return drawing.save(path, averaged(image, factor), transform=NORTH_UP @ Affine.scale(factor), **options)


def deliver(folder, layout):
    for name, (role, factor) in LAYOUTS[layout].items():
        save(folder / name, BANDS[role], factor)
    return folder


def pixels_of(source, roles=RGB, **options):
    grid = Grid.near(open_scene(source, **options), 1.0, roles)
    return reader.read(grid, grid.box).pixels


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("zipped", [False, True])
def test_band_files_are_one_scene(command, tmp_path, layout, zipped):
    source = deliver(tmp_path / "in/scene", layout)
    if zipped:
        shutil.make_archive(source, "zip", source)
        shutil.rmtree(source)
        source = source.with_suffix(".zip")
    assert np.array_equal(pixels_of(source), DEEP)
    assert np.abs(pixels_of(source, ("nir",))[0] - 1.0 * BANDS["nir"]).mean() < (45 if layout == "sentinel" else 0.1)
    told = command("info", source, "--json").json
    assert (set(told["bands"]), bool(told["guesses"])) == ({*RGB, "nir"}, layout != "words")
    assert len(told["band_sources"]) == told["band_count"]
    assert len(gpu_roads.batch(tmp_path / "in", tmp_path / "out", dry_run=True).pending) == 1


def test_band_files_by_folder_by_name_and_in_a_batch_give_the_stacks_network(command, tmp_path):
    folder = deliver(tmp_path / "in", "landsat 8")
    stack = save(tmp_path / "stack.tif", np.stack([BANDS[role] for role in (*RGB, "nir")]), names=[*RGB, "nir"])
    wanted = gpu_roads.extract(stack, method="ridge")
    for source in (folder, sorted(folder.iterdir())):
        assert np.array_equal(gpu_roads.extract(source, method="ridge").xy, wanted.xy)
    batch = ("batch", "in", "-o", "out", "--method", "ridge", "--workers", 1, "--json")
    result = command(*batch)
    assert (result.json["done"], "SR_B4 as red" in result.err) == (["LC08_L2SP_192026"], True)
    assert result.json["length_km"] == pytest.approx(wanted.length_km, abs=0.001)
    assert command(*batch, "--dry-run").json["pending"] == []
    save(folder / "LC08_L2SP_192026_SR_B3.TIF", BANDS["other"])
    assert command(*batch, "--dry-run").json["pending"] == ["LC08_L2SP_192026"]


def test_a_faulty_delivery_gets_one_line(command, tmp_path):
    folder = deliver(tmp_path / "scene", "landsat 8")
    red = folder / "LC08_L2SP_192026_SR_B4.TIF"
    red.unlink()
    assert command("extract", folder).refused("scene", "lacks the band for red", "--bands", "2 is SR_B3")
    assert command("info", folder, "--bands", "pan=2", "--json").json["bands"] == {"pan": 2}
    drawing.save(red, BANDS["red"], transform=NORTH_UP @ Affine.translation(9000, 0))
    assert command("extract", folder).refused("SR_B4", "does not overlap")
    red.write_text("cut")
    assert command("extract", folder).refused("SR_B4", "cannot be read")
    deliver(deliver(tmp_path / "two", "hls"), "landsat 7")
    assert command("extract", "two").refused("two", "2 scenes", "batch")


def test_the_squares_of_a_map_are_not_bands(tmp_path):
    for n in (1, 2, 3):
        drawing.save(tmp_path / f"in/sheet_B{n}.tif", DEEP[0], transform=NORTH_UP @ Affine.translation(400 * n, 0))
    assert len(gpu_roads.batch(tmp_path / "in", tmp_path / "out", dry_run=True).pending) == 3


@pytest.mark.parametrize(
    "names",
    [
        ("order_P001-P2AS.tif", "order_P001-M2AS.tif"),
        ("0555_01_P001_PAN/26APR01-P2AS-0555_01_P001.TIF", "0555_01_P001_MUL/26APR01-M2AS-0555_01_P001.TIF"),
        ("town_pan.tif", "town_ms.tif"),
    ],
)
def test_a_panchromatic_file_sharpens_its_partner(command, tmp_path, names):
    colours = np.concatenate([DEEP[::-1], DEEP[1:2]])
    files = [
        save(tmp_path / "in" / names[0], colours.mean(axis=0).astype("u2")),
        save(tmp_path / "in" / names[1], colours, 4),
    ]
    blurred = np.abs(averaged(DEEP, 4).repeat(4, 1).repeat(4, 2) - 1.0 * DEEP).mean()
    assert np.abs(pixels_of(tmp_path / "in") - DEEP).mean() < 0.55 * blurred
    assert "is sharpened by" in command("extract", *files, "--method", "ridge").err
    assert drawing.quality(drawing.read_layer(tmp_path / "roads.gpkg")[0], on_map(lines(*GRID)), 2) > 0.95
    assert len(gpu_roads.extract(files, method="ridge", sharpen=False).metadata["scenes"]) == 2
    assert len(gpu_roads.batch(tmp_path / "in", tmp_path / "out", dry_run=True).pending) == 1


def test_a_maxar_list_of_tiles_is_one_scene(tmp_path):
    text = 'bandId = "Multi";\nnumTiles = 2;\ntileSizeX = 200;\ntileSizeY = 400;\ntileUnits = "Pixels";\n'
    for n, left in ((1, 0), (2, 200)):
        name = f"26APR01-S2AS_R1C{n}-0555_01_P001.TIF"
        drawing.save(
            tmp_path / "in" / name, DEEP[..., left : left + 200], transform=NORTH_UP @ Affine.translation(left, 0)
        )
        corners = f"ULColOffset = {left};\nULRowOffset = 0;\nLRColOffset = {left + 199};\nLRRowOffset = 399;"
        text += f'BEGIN_GROUP = TILE_{n}\nfilename = "{name}";\n{corners}\nEND_GROUP = TILE_{n}\n'
    (tmp_path / "in/26APR01-S2AS-0555_01_P001.TIL").write_text(text + "END;\n")
    (tmp_path / "in/26APR01-S2AS-0555_01_P001.IMD").write_text(
        'version = "AA";\nnumRows = 400;\nnumColumns = 400;\nbitsPerPixel = 16;\nEND;\n'
    )
    assert np.array_equal(pixels_of(tmp_path / "in"), DEEP)
    summary = gpu_roads.batch(tmp_path / "in", tmp_path / "out", dry_run=True)
    assert summary.pending == ["26APR01-S2AS-0555_01_P001"]
    assert sum("a piece of" in reason for reason in summary.left_out.values()) == 2


def test_a_dimap_product_is_one_scene(tmp_path):
    pieces = ""
    for n, left in ((1, 0), (2, 200)):
        name = f"IMG_PHR1A_PMS_001_R1C{n}.TIF"
        drawing.save(
            tmp_path / "in" / name, DEEP[..., left : left + 200], transform=NORTH_UP @ Affine.translation(left, 0)
        )
        pieces += f'<Data_File tile_R="1" tile_C="{n}"><DATA_FILE_PATH href="{name}"/></Data_File>'
    (tmp_path / "in/DIM_PHR1A_PMS_001.XML").write_text(
        '<?xml version="1.0"?><Dimap_Document><Metadata_Identification><METADATA_FORMAT version="2.0">DIMAP'
        "</METADATA_FORMAT></Metadata_Identification><Raster_Data><Data_Access><DATA_FILE_ORGANISATION>BAND_COMPOSITE"
        f"</DATA_FILE_ORGANISATION><Data_Files>{pieces}</Data_Files></Data_Access><Raster_Dimensions><NROWS>400</NROWS>"
        '<NCOLS>400</NCOLS><NBANDS>3</NBANDS><Tile_Set><Regular_Tiling><NTILES_SIZE nrows="400" ncols="200"/>'
        "</Regular_Tiling></Tile_Set></Raster_Dimensions></Raster_Data></Dimap_Document>"
    )
    assert np.array_equal(pixels_of(tmp_path / "in", bands="red=1,green=2,blue=3"), DEEP)
    assert gpu_roads.batch(tmp_path / "in", tmp_path / "out", dry_run=True).pending == ["DIM_PHR1A_PMS_001"]


def test_batch_takes_every_format_and_names_what_it_leaves_out(command, tmp_path):
    for name, driver in (("a.gpkg", "GPKG"), ("b.dat", "ENVI"), ("c.bil", "EHdr"), ("d.pix", "PCIDSK")):
        drawing.save(tmp_path / "in" / name, drawing.photo(GRID), driver=driver)
    drawing.save_vectors(tmp_path / "in/map.gpkg", on_map(lines(*GRID)))
    (tmp_path / "in/notes.odd").write_text("hello")
    with zipfile.ZipFile(tmp_path / "in/e.zip", "w") as archive:
        archive.write(save(tmp_path / "e.tif", DEEP), "e.tif")
    result = command("batch", "in", "-o", "out", "--dry-run")
    assert [line.rpartition("/")[2] for line in result.out.splitlines()[:-1]] == [f"{n}.gpkg" for n in "abcde"]
    assert ("map.gpkg: GDAL opens no raster" in result.err, "notes.odd: GDAL" in result.err) == (True, True)
    assert f"{result.err.count('left out: ')} other files left out" in result.out


def test_an_xarray_keeps_its_place_names_and_nodata_and_is_never_whole(tmp_path, monkeypatch):
    rioxarray = pytest.importorskip("rioxarray")
    from gpu_roads.scene.sources import arrays

    image = np.where(np.arange(400) < 250, DEEP[::-1], 7)
    scene = save(tmp_path / "scene.tif", image, names=["blue", "green", "red"], nodata=7)
    wanted, lazy = (
        gpu_roads.extract(scene, method="ridge"),
        rioxarray.open_rasterio(scene, chunks={"band": 3, "y": 100, "x": 100}),
    )
    sizes, real = [], type(lazy.variable).__array__
    monkeypatch.setattr(arrays, "_SIDE", 200)
    monkeypatch.setattr(type(lazy.variable), "__array__", lambda self, *a, **k: sizes.append(self.size) or real(self))
    forms = (lazy, lazy.transpose("y", "x", "band"), lazy.sel(band=[3, 2, 1]), lazy.expand_dims("time"))
    for array in (*forms, lazy.assign_coords(band=["blue", "green", "red"]).where(lazy.values != 7)):
        found = gpu_roads.extract(array, method="ridge")
        assert (drawing.shared(found, wanted, 1.0) > 0.98, found.crs is not None) == (True, True)
    assert max(sizes) == 3 * 200 * 200
    assert len(gpu_roads.extract(lazy.isel(band=2), method="ridge")) == len(wanted)
    with pytest.raises(gpu_roads.InputError, match="select one scene"):
        gpu_roads.extract(lazy.expand_dims(time=2))


S2_METADATA = (
    '<n1:Product xmlns:n1="https://psd-14.sentinel2.eo.esa.int/PSD/User_Product_Level-2A.xsd"><n1:General_Info>'
    "<Product_Image_Characteristics><List>{}</List></Product_Image_Characteristics></n1:General_Info></n1:Product>"
)


@pytest.mark.parametrize(("level", "key"), [("2A", "BOA_ADD_OFFSET"), ("1C", "RADIO_ADD_OFFSET")])
def test_sentinel_2s_offset_is_taken_off_in_every_form(command, tmp_path, level, key):
    product = tmp_path / "in" / GRANULE.partition("/")[0]
    for number, role in ((2, "blue"), (3, "green"), (4, "red")):
        red = save(tmp_path / "in" / GRANULE / f"IMG_DATA/R10m/{S2}_B0{number}_10m.tif", BANDS[role] + 1000 + number)
    assert np.array_equal(pixels_of(product, ("red",))[0], BANDS["red"] + 1004)  # before baseline 04.00
    offsets = "".join(f'<{key} band_id="{index}">{-1001 - index}</{key}>' for index in range(13))
    (product / f"MTD_MSIL{level}.xml").write_text(S2_METADATA.format(offsets))
    archive = shutil.make_archive(tmp_path / "product", "zip", tmp_path / "in")
    with rasterio.open(save(tmp_path / "export.tif", DEEP + 1000, names=RGB), "r+") as dataset:
        for number in dataset.indexes:
            dataset.update_tags(number, **{key: "-1000"})
    for source in (product, archive, red.parent, tmp_path / "export.tif"):
        assert np.array_equal(pixels_of(source), DEEP)
        assert "Sentinel-2's offset" in command("info", source).out
    assert np.array_equal(pixels_of(red, ("pan",))[0], BANDS["red"])
    for method in ("spectral", "tum"):
        plain = gpu_roads.extract(save(tmp_path / "plain.tif", DEEP, names=RGB), method=method)
        assert drawing.shared(gpu_roads.extract(archive, method=method), plain, 0.1) == 1
    (product / f"MTD_MSIL{level}.xml").write_text("<cut")
    assert command("info", product).refused("MTD_MSIL", "damaged")


def write_grd(folder):
    """A Sentinel-1 GRD with as much of its annotation as GDAL's driver needs."""
    units, objects, notes = [], [], ""
    corners = "".join(
        f"<geolocationGridPoint><line>{row}</line><pixel>{col}</pixel><latitude>{48 - row * 9e-6}</latitude>"
        f"<longitude>{15 + col * 13.4e-6}</longitude><height>0</height></geolocationGridPoint>"
        for row in (0, 399)
        for col in (0, 399)
    )
    points = [GroundControlPoint(row, col, 15 + col * 13.4e-6, 48 - row * 9e-6) for row in (0, 399) for col in (0, 399)]
    for number, band in enumerate(("vv", "vh"), 1):
        stem = f"s1a-iw-grd-{band}-20260401t051011-20260401t051036-058000-072000-00{number}"
        drawing.save(
            folder / f"measurement/{stem}.tiff", 2500 - DEEP[number], transform=None, crs="EPSG:4326", gcps=points
        )
        (folder / "annotation").mkdir(exist_ok=True)
        (folder / f"annotation/{stem}.xml").write_text(
            f"<product><adsHeader><missionId>S1A</missionId><productType>GRD</productType><polarisation>{band.upper()}"
            "</polarisation><mode>IW</mode><swath>IW</swath></adsHeader><imageAnnotation><imageInformation>"
            "<outputPixels>16 bit Unsigned Integer</outputPixels><numberOfSamples>400</numberOfSamples>"
            "<numberOfLines>400</numberOfLines></imageInformation><processingInformation><ellipsoidName>WGS84"
            "</ellipsoidName><ellipsoidSemiMajorAxis>6378137</ellipsoidSemiMajorAxis><ellipsoidSemiMinorAxis>6356752.3"
            "</ellipsoidSemiMinorAxis></processingInformation></imageAnnotation><geolocationGrid>"
            f"<geolocationGridPointList>{corners}</geolocationGridPointList></geolocationGrid></product>"
        )
        (folder / f"annotation/calibration-{stem}.xml").write_text("<calibration/>")
        units.append(
            f'<xfdu:contentUnit unitType="Measurement Data Unit" dmdID="of{band}Product of{band}Calibration">'
            f'<dataObjectPointer dataObjectID="{band}Measurement"/></xfdu:contentUnit>'
        )
        for kind, href in (
            ("Measurement", f"measurement/{stem}.tiff"),
            ("Product", f"annotation/{stem}.xml"),
            ("Calibration", f"annotation/calibration-{stem}.xml"),
        ):
            notes += f'<metadataObject ID="of{band}{kind}">'
            notes += f'<dataObjectPointer dataObjectID="{band}{kind}"/></metadataObject>'
            objects.append(
                f'<dataObject ID="{band}{kind}" repID="s1Level1{kind}Schema">'
                f'<byteStream><fileLocation href="./{href}"/></byteStream></dataObject>'
            )
    (folder / "manifest.safe").write_text(
        '<xfdu:XFDU xmlns:xfdu="urn:ccsds:schema:xfdu:1" version="esa/safe/sentinel-1.0/sentinel-1/sar/level-1">'
        f"<informationPackageMap><xfdu:contentUnit>{''.join(units)}</xfdu:contentUnit></informationPackageMap>"
        f"<metadataSection>{notes}</metadataSection><dataObjectSection>{''.join(objects)}</dataObjectSection></xfdu:XFDU>"
    )
    drawing.save(folder / "preview/quick-look.png", drawing.photo([], shape=(40, 40)), driver="PNG")
    return folder


def test_a_sentinel_1_product_is_one_scene_however_it_is_packed(command, tmp_path):
    product = write_grd(tmp_path / "in/S1A_IW_GRDH_1SDV.SAFE")
    archive = shutil.make_archive(tmp_path / "zipped/S1A", "zip", tmp_path / "in")
    wanted = pixels_of(product, ("pan",))
    bare = shutil.copytree(product, tmp_path / "bare", ignore=shutil.ignore_patterns("*.xml"))  # GDAL refuses it
    assert open_scene(archive).driver == "SAFE"
    for source in (archive, tmp_path / "in", product / "measurement", bare):
        told = command("info", source, "--json").json
        assert (told["sensor"], told["radar_bands"], told["georeference"]) == ("sar", [1, 2], "gcps")
        assert np.allclose(pixels_of(source, ("pan",)), wanted)
    assert gpu_roads.batch(archive, tmp_path / "out", dry_run=True).pending == ["S1A_IW_GRDH_1SDV"]
