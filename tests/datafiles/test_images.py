import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from heqcore.errors import InputError
from heqcore.runfiles.sources import describe, fingerprint, resolve_source
from heqcore.space import Grid

# Pages of rows of pixels, as a viewer shows them
PAGES = np.random.default_rng(0).integers(0, 256, (11, 6, 8), np.uint8)
GREY, BOX = PAGES[0], (8, 6, 11)
STACK = PAGES[:, ::-1].T
FIELD, SOLID = STACK[..., 0] / 255, STACK[..., 0] > 127


def pillow(pixels, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, **options)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def reversed_palette(path):
    image = Image.fromarray(255 - GREY)
    image.putpalette(np.arange(255, -1, -1).repeat(3).tolist())
    image.save(path)


IMAGES = {
    "grey.png": pillow(GREY),
    "deep.png": lambda path: Image.fromarray(GREY * np.uint16(257)).save(path),
    "rgba.png": pillow(GREY, "RGBA"),
    "palette.png": reversed_palette,
    "palette.tif": reversed_palette,
    "rgb.tif": pillow(GREY, "RGB"),
    "lzw.tif": pillow(GREY, compression="tiff_lzw"),
    "deep_lzw.tif": lambda path: Image.fromarray(GREY * np.uint16(257)).save(path, compression="tiff_lzw"),
    "double.tif": tiff(GREY / 255, compression="zlib", byteorder=">"),
    "turned.tif": tiff(np.rot90(GREY), extratags=[(274, "H", 1, 6)]),
    "misnamed.tif": pillow(GREY, format="png"),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_is_upright_with_black_at_0_and_white_at_1(read, name):
    IMAGES[name](name)
    assert_allclose(read(name), FIELD, atol=1e-15)


def slices(folder, numbers=range(11)):
    Path(folder).mkdir()
    for number, page in zip(numbers, PAGES, strict=False):
        Image.fromarray(page).save(f"{folder}/scan3_{number}.png")


def by_pillow(path, **options):
    first, *others = map(Image.fromarray, PAGES)
    first.save(path, save_all=True, append_images=others, **options)


HYPERSTACK = np.stack([255 - PAGES, PAGES])


def imagej(pixels, description):
    return tiff(pixels, description=f"ImageJ=1.54f\n{description}\n", metadata=None, photometric="minisblack")


def one_by_one(path):
    for page in PAGES:
        tifffile.imwrite(path, page, append=True)


def ome_in_its_own_order(path):
    """Its TiffData overrule the order of its dimensions."""
    sizes = 'SizeX="8" SizeY="6" SizeZ="11" SizeC="2" SizeT="1"'
    planes = "".join(f'<TiffData IFD="{n}" FirstC="{n // 11}" FirstZ="{n % 11}"/>' for n in range(22))
    pixels = f'<Pixels DimensionOrder="XYCZT" Type="uint8" {sizes}>{planes}</Pixels>'
    tifffile.imwrite(path, HYPERSTACK, description=f"<OME><Image>{pixels}</Image></OME>", metadata=None)


STACKS = {
    "plain.tif": (tiff(PAGES), {}),
    "pillow.tif": (lambda path: by_pillow(path, compression="tiff_lzw"), {}),
    "imagej.tif": (tiff(PAGES, imagej=True, metadata={"axes": "ZYX"}), {}),
    "large.tif": (tiff(PAGES, imagej=True, metadata={"axes": "ZYX"}, truncate=True), {}),
    "channels.tif": (tiff(HYPERSTACK.swapaxes(0, 1), imagej=True), {"select": {"channel": 1}}),
    "times.ome.tif": (tiff(HYPERSTACK, metadata={"axes": "TZYX"}), {"select": {"frame": -1}}),
    "one_by_one.tif": (one_by_one, {}),
    "zct.tif": (imagej(HYPERSTACK, "channels=2\nslices=11\norder=zct"), {"select": {"channel": 1}}),
    "planes.ome.tif": (ome_in_its_own_order, {"select": {"channel": 1}}),
    "folder": (slices, {}),
}


@pytest.mark.parametrize("name", STACKS)
def test_pages_lie_along_z(read, name):
    write, keys = STACKS[name]
    write(name)
    assert_array_equal(read(name, BOX, **keys), STACK / 255)
    assert_array_equal(read(name, select={**keys.get("select", {}), "page": 10}), STACK[..., 10] / 255)
    with pytest.raises(InputError, match=r"11 (slices|pages)"):
        read(name)


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (np.rot90(GREY), {"extratags": [(274, "H", 1, 6)]}),
        (GREY.astype("i2"), {"byteorder": ">", "compression": "zlib"}),
        (GREY.astype("f8"), {"byteorder": ">", "compression": "lzw", "predictor": True}),
    ],
)
def test_labels_are_read_as_a_field_is(read, pixels, options):
    tifffile.imwrite("a.tif", pixels, metadata=None, **options)
    assert_array_equal(read("a.tif", count=3, labels=True), STACK[..., 0])


def test_a_calibration_of_imagej(read):
    signed = 8 * GREY.astype(int) - 1000
    imagej((signed + 32768).astype("u2"), "cf=0\nc0=-32768.0\nc1=1.0")("a.tif")
    assert_array_equal(read("a.tif"), signed[::-1].T)
    imagej(GREY, "cf=1\nc0=0\nc1=1\nc2=1")("a.tif")
    with pytest.raises(InputError, match="no straight line"):
        read("a.tif")


CLEAR = int(GREY[0, 0])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("grey.png", pillow(GREY, transparency=CLEAR)),
        ("rgb.png", pillow(GREY, "RGB", transparency=(CLEAR,) * 3)),
        (
            "deep.png",
            lambda path: Image.fromarray(GREY * np.uint16(257)).save(path, transparency=CLEAR * 257),
        ),
        ("map.tif", tiff(GREY, extratags=[(42113, "s", 0, str(CLEAR))])),
    ],
)
def test_a_level_that_is_marked_as_transparent_has_no_value(read, name, write):
    write(name)
    assert_allclose(read(name, masked=True), np.where(STACK[..., 0] == CLEAR, np.nan, FIELD))
    with pytest.raises(InputError, match="transparent"):
        read(name)


def test_slices_that_tifffile_took_for_colours(read):
    tifffile.imwrite("four.tif", PAGES[:4], photometric="rgb", planarconfig="separate")
    assert_array_equal(read("four.tif", (8, 6, 4)), STACK[..., :4] / 255)


def test_a_pattern_and_its_faults(read, tmp_path):
    slices("scan")
    Image.fromarray(GREY).save("scan/preview.png")
    with pytest.raises(InputError, match=r"preview\.png.*such as scan\*_\*\.png"):
        read("scan", BOX)
    assert_array_equal(read("scan/scan3_*.png", BOX), STACK / 255)

    def source():
        return resolve_source("c", {"file": "scan/s*"}, "c", Grid(BOX, 1), tmp_path)

    before = fingerprint(source())
    assert source().paths[-1] == tmp_path / "scan/scan3_10.png"
    Path("scan/scan3_4.png").unlink()
    assert fingerprint(source()) != before
    read("scan/s*", (8, 6, 10), "missing between scan3_3.png and scan3_5.png")
    Image.fromarray(GREY.T).save("scan/scan3_4.png")
    with pytest.raises(InputError, match=r"scan3_4\.png: it has 6 × 8 pixels"):
        read("scan/s*", BOX)


def test_a_stack_that_is_cut_short_is_not_resampled(read):
    by_pillow("cut.tif")
    Path("cut.tif").write_bytes(Path("cut.tif").read_bytes()[:1000])
    with pytest.raises(InputError, match=r"cut\.tif"):
        read("cut.tif", BOX, resample=True)


def test_the_keys_that_map_levels(read):
    Image.fromarray(GREY).save("a.png")
    assert_allclose(read("a.png", range=[-1, 1], invert=True), 1 - 2 * FIELD)
    assert_array_equal(read("a.png", threshold=127, range=[2, 5]), np.where(SOLID, 5, 2))
    assert_array_equal(read("a.png", level=GREY[0, :2].tolist()), np.isin(STACK[..., 0], GREY[0, :2]))
    assert not read("a.png", threshold=300, doubt="wholly on one side").any()
    Image.fromarray(GREY.astype(np.uint16)).save("dark.png")
    read("dark.png", doubt="nearly black")
    assert_allclose(read("dark.png", range=[0, 65535]), STACK[..., 0])
    for keys, message in [
        ({"threshold": 0.5}, "write threshold: 127.5"),
        ({"level": 256}, "no level 256"),
        ({"level": None}, "in quotes"),
        ({"level": 1, "threshold": 1}, "either"),
        ({"variable": "c"}, "no variables"),
        ({"select": {"seed": 1}}, "no 'seed'"),
    ]:
        with pytest.raises(InputError, match=message):
            read("a.png", **keys)


def test_only_the_keys_given_describe_a_file(read, tmp_path):
    Image.fromarray(GREY).save("a.png")
    for keys in (
        {},
        {"select": {"page": 0}, "resample": True, "level": [3], "invert": False, "range": [0, 2]},
    ):
        block = {"file": str(tmp_path / "a.png"), **keys}
        assert describe(resolve_source("c", block, "c", Grid((8, 6), 1), tmp_path)) == block


WHITE = GREY > 127


def coloured(solid, void):
    return pillow(np.where(WHITE[..., None], solid, void).astype(np.uint8))


MASKS = {
    "bits.png": (pillow(WHITE), {}),
    "fax.tif": (pillow(WHITE, compression="group4"), {}),
    "ones.png": (pillow(WHITE.astype(np.uint8)), {}),
    "white.tif": (tiff(WHITE * np.uint8(255)), {}),
    "true.tif": (tiff(WHITE), {"doubt": "true is taken as 1"}),
    "lut.tif": (tiff(~WHITE * np.uint8(255), photometric="miniswhite"), {"doubt": "inverting LUT"}),
    "lut_settled.tif": (tiff(WHITE * np.uint8(255), photometric="miniswhite"), {"invert": True}),
    "two.png": (pillow(WHITE + np.uint8(1)), {"doubt": "the higher is taken"}),
    "scan.png": (pillow(GREY), {"threshold": 127}),
    "red.png": (coloured([255, 0, 0], 0), {}),
    "blue_on_white.png": (coloured([0, 0, 255], 255), {"level": "#0000FF"}),
    "cut_out.png": (coloured([0, 0, 0, 255], 0), {}),
    "bool.npy": (lambda path: np.save(path, SOLID), {}),
    "result.npy": (lambda path: np.save(path, np.where(SOLID, FIELD - FIELD.max(), np.nan)), {}),
}


@pytest.mark.parametrize("name", MASKS)
def test_masks(read, name):
    write, keys = MASKS[name]
    write(name)
    inside = read(name, name="mask", **keys)
    assert inside.dtype == bool
    assert_array_equal(inside, SOLID)


def test_a_mask_from_python(tmp_path):
    def mask(value):
        grid = Grid((8, 6), (8, 6), mask=value)
        return resolve_source("mask", value, "grid.mask", grid, tmp_path).as_mask(grid, pytest.fail)

    assert_array_equal(mask(SOLID.tolist()), SOLID)
    assert mask(lambda x: x < 3).sum() == 18
    with pytest.raises(InputError, match=r"8 levels.*true and false"):
        mask(lambda x: x - 3)


@pytest.mark.parametrize(
    ("write", "name", "message"),
    [
        (pillow(GREY), "mask", r"\d+ levels.*add threshold: "),
        (coloured([0, 0, 255], 255), "c", "in colour.*'#0000ff', '#ffffff'"),
        (coloured([0, 0, 0, 255], 0), "c", "transparent"),
        (coloured([0, 0, 0, 255], 100), "mask", "transparent"),
        (pillow(GREY[:3, :4]), "mask", "4 pixels wide and 3 high.*resample: true"),
    ],
)
def test_what_is_open_is_refused(read, write, name, message):
    write("a.png")
    with pytest.raises(InputError, match=message):
        read("a.png", name=name)


def test_a_huge_image_is_refused_by_its_header(read):
    Image.fromarray(GREY).save("a.png")
    content, size = bytearray(Path("a.png").read_bytes()), struct.pack(">II", 10**6, 10**6)
    content[16:24] = size
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    Path("a.png").write_bytes(content)
    tifffile.imwrite("a.tif", GREY, compression="zlib", metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6, dtype="I")
    for name in ("a.png", "a.tif"):
        with pytest.raises(InputError, match="1000000 pixels wide"):
            read(name)
        with pytest.raises(InputError, match="will not fit in memory"):
            read(name, resample=True)
