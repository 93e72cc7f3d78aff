"""Masks in each format, their planes and layers, and images that are hollow or not labels."""

import struct
import zlib
from pathlib import Path

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import zarr
from PIL import Image
from skimage import data, measure

from mvee_gpu import Groups, mvee_labels
from mvee_gpu.inputs import images
from mvee_gpu.io.label_files import open_volume
from tests.cli.test_labels import IMAGE, assert_same, nifti, npy, table_of

PLANE = IMAGE[4]
TURN = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3))).Q
AFFINE = np.block([[TURN * [2, 0.5, 0.25], np.array([[10], [-20], [5]])], [np.eye(4)[3:]]])


def by_itk(name, image=IMAGE, compress=True):
    saved = SimpleITK.GetImageFromArray(image.T)
    saved.SetSpacing([2, 0.5, 0.25])
    saved.SetDirection(TURN.ravel())
    saved.SetOrigin(AFFINE[:3, 3])
    SimpleITK.WriteImage(saved, name, compress)
    return name


def mgz(name):
    nibabel.save(nibabel.MGHImage(IMAGE.astype(np.int32), AFFINE), name)
    return name


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.mgz", "a.mgh"])
def test_spacing_and_orientation(command, name):
    table, errors = table_of(command, mgz(name) if ".mg" in name else by_itk(name))
    assert_same(table, mvee_labels(IMAGE, affine=AFFINE))
    assert "spacing 2 × 0.5 × 0.25" in errors
    assert_same(
        table_of(command, name, "--spacing", "1,2,3")[0], mvee_labels(IMAGE, spacing=[1, 2, 3])
    )


def test_nrrd_keeps_its_own_space_and_units(command):
    place = {"space": "RAS", "space directions": AFFINE[:3, :3].T, "space origin": AFFINE[:3, 3]}
    nrrd.write("a.nrrd", IMAGE, place | {"space units": ["mm"] * 3})
    table, errors = table_of(command, "a.nrrd")
    assert_same(table, mvee_labels(IMAGE, affine=AFFINE))
    assert "0.25 mm" in errors
    nrrd.write(
        "b.nrrd", IMAGE[None], {"spacings": [np.nan, 1, 2, 3], "kinds": ["time", *["space"] * 3]}
    )
    assert_same(table_of(command, "b.nrrd")[0], mvee_labels(IMAGE, spacing=[1, 2, 3]))


@pytest.mark.parametrize(("values", "labels"), [((1, 1), [1, 2]), ((7, 3), [7, 3])])
def test_the_overlapping_layers_of_slicer(command, values, labels):
    masks = np.stack([IMAGE > 0, np.roll(IMAGE.max() == IMAGE, 1, 0)]).astype(np.uint8)
    header = {
        "space": "LPS",
        "kinds": ["list", *["domain"] * 3],
        "space directions": np.vstack([[np.nan] * 3, AFFINE[:3, :3].T]),
        "space origin": AFFINE[:3, 3],
    }
    for at, value in enumerate(values):
        fields = {"ID": f"s{at}", "Layer": at, "LabelValue": value}
        header |= {f"Segment{at}_{key}": str(each) for key, each in fields.items()}
    nrrd.write("a.seg.nrrd", masks * np.reshape(values, (2, 1, 1, 1)).astype(np.uint8), header)
    fits = Groups.from_json(command("labels", "a.seg.nrrd", "--json", "--plot", "a.png")[1])
    for label, mask in zip(labels, masks, strict=True):
        alone = mvee_labels(mask, affine=AFFINE)[1].ellipsoid
        assert fits[label].ellipsoid.center == pytest.approx(alone.center, abs=1e-3)
        assert fits[label].ellipsoid.volume == pytest.approx(alone.volume)
    assert table_of(command, "a.seg.nrrd", "--dataset", 1)[0].n_points[0] == masks[1].sum()


@pytest.mark.parametrize("mode", ["P", "L", "I;16", "RGB", "RGBA", "1"])
def test_png(command, mode):
    plane = {"I;16": PLANE * 1000, "1": PLANE > 0}.get(mode, PLANE.astype(np.uint8))
    picture = Image.fromarray(plane)
    if mode == "P":
        picture.putpalette(list(range(255, 0, -1)) * 3)
    picture.convert(mode).save("a.png")
    assert_same(table_of(command, "a.png")[0], mvee_labels(plane))


def png_of(width, height, depth, rows):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    head = b"IHDR" + struct.pack(">IIB4x", width, height, depth)
    body = map(chunk, [head, b"IDAT" + zlib.compress(rows), b"IEND"])
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))
    return "a.png"


def test_png_of_four_bits_keeps_its_labels(command):
    table, _ = table_of(command, png_of(2, 2, 4, b"\0\x11\0\x23"))
    assert table.label.tolist() == [1, 2, 3]


def text(name, content):
    Path(name).write_text(content)
    return name


def colours():
    Image.fromarray(np.dstack([PLANE, 0 * PLANE, PLANE]).astype(np.uint8)).save("a.png")
    return "a.png"


def cut(name):
    Path(name).write_bytes(Path(by_itk(name, compress=False)).read_bytes()[:-500])
    return name


NRRD = "NRRD0004\ntype: uchar\ndimension: 3\nencoding: raw\nsizes: {0} {0} {0}\n{1}\n"
META = "NDims = 3\nDimSize = {0} {0} {0}\nElementType = MET_UCHAR\nElementDataFile = {1}\n"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (colours, "colour picture"),
        (lambda: png_of(10**6, 10**6, 8, b"\0"), "too small"),
        (lambda: text("a.nrrd", NRRD.format(30000, "")), "too small"),
        (lambda: text("a.mha", META.format(30000, "LOCAL")), "too small"),
        (lambda: text("a.nhdr", NRRD.format(2, "data file: ../a.raw")), "not a file beside it"),
        (lambda: text("a.mhd", META.format(2, "sub/a.raw")), "not a file beside it"),
        (lambda: cut("a.mha"), "truncated"),
        (lambda: cut("a.nrrd"), "truncated"),
        (lambda: nrrd.write("a.nrrd", np.stack([IMAGE] * 2)) or "a.nrrd", "times or channels"),
    ],
)
def test_refusals(command, make, words):
    code, _, errors = command("labels", make())
    assert code == 2
    assert words in errors


@pytest.mark.parametrize(("other", "code"), [("b.ome.tif", 0), ("../b.ome.tif", 2)])
def test_an_ome_tiff_may_refer_only_to_files_beside_it(command, other, code):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z, name in enumerate(["a.ome.tif", other])
    )
    sizes = 'SizeX="4" SizeY="3" SizeZ="2" SizeC="1" SizeT="1" DimensionOrder="XYZCT" Type="uint8"'
    Path("in").mkdir()
    for z, name in enumerate(["a.ome.tif", other]):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"in/{name}", np.ones((3, 4), np.uint8), description=xml, metadata=None)
    found, _, errors = command("labels", "in/a.ome.tif")
    assert found == code
    assert ("not a file beside it" if code else "24 voxels") in errors


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(
    "save",
    [npy, nifti, lambda image: by_itk("a.mha", image), lambda image: by_itk("a.nrrd", image)],
)
def test_one_plane_is_2d(command, save, axis):
    name, kept = save(np.expand_dims(PLANE, axis)), np.delete([2, 0.5, 0.25], axis)
    for flags, spacing in [
        ((), 1 if save is npy else kept),
        (("--spacing", "2,.5,.25"), kept),
        (("--spacing", "3,4"), [3, 4]),
    ]:
        table, _ = table_of(command, name, *flags)
        assert table.filter(like="center").shape[1] == 2
        assert list(table.volume) == pytest.approx(
            mvee_labels(PLANE, spacing=spacing).table()["volume"], rel=1e-5
        )


def test_objects_that_are_all_flat_are_refused():
    stack = np.stack([PLANE, np.where(PLANE, PLANE + 100, 0)], axis=2)
    with pytest.raises(ValueError, match="flat along axis 2"):
        mvee_labels(stack)
    assert mvee_labels(stack, extent="corners").table()["volume"].all()


@pytest.mark.parametrize("classes", [1, 3])
def test_components_are_those_of_scikit_image(random, classes):
    image = (random.random((30, 40)) < 0.3) * random.integers(5, 5 + classes, (30, 40))
    fits, expected = mvee_labels(image, components=True), measure.label(image)
    sizes = np.bincount(expected.ravel())
    assert list(fits) == list(range(1, expected.max() + 1))
    for fit, value in zip(fits.values(), fits.table()["value"], strict=True):
        (part,) = set(expected.flat[fit.support])
        assert (fit.n_points, value) == (sizes[part], image.flat[fit.support[0]])
    assert (Groups.from_json(fits.to_json()).table()["value"] == fits.table()["value"]).all()


def test_only_a_mask_of_separate_objects_gets_the_hint(command):
    mask = np.kron(np.eye(7)[::2], np.ones((3, 3))) * 255
    assert "--components" in command("labels", npy(mask))[2]
    assert (
        table_of(command, "a.npy", "--components", "--plot", "a.png")[0].n_points.tolist()
        == [9] * 4
    )
    assert "--components" not in command("labels", npy(mask[:3]))[2]


def test_grey_images_and_classes_in_patches(command, random):
    dark = random.integers(12, 15, (128, 128))
    dark[:30, :30] = random.integers(40, 250, (30, 30))
    for image in dark, data.camera(), data.coins(), np.kron(data.coins(), np.ones((2, 2))):
        assert "--assume-labels" in command("labels", npy(image))[2]
    with pytest.raises(ValueError, match="grey-level"):
        mvee_labels(dark, components=True)
    assert len(mvee_labels(dark, assume_labels=True)) == len(np.unique(dark))
    assert command("labels", npy(dark), "--assume-labels")[0] == 0
    patches = np.kron(random.integers(1, 150, (60, 60)), np.ones((2, 2), int))
    assert len(mvee_labels(patches)) == 149


@pytest.mark.parametrize("kind", ["h5", "zarr2", "zarr3", "shards"])
def test_only_the_written_chunks_of_a_hollow_array_are_read(command, monkeypatch, kind):
    options, name = {"shape": (20000,) * 3, "dtype": "u1", "chunks": (64,) * 3}, f"a.{kind}"
    with h5py.File("a.h5", "w") as file:
        more = {"zarr2": {"zarr_format": 2}, "shards": {"shards": (128,) * 3}}.get(kind, {})
        array = (
            file.create_dataset("a", **options)
            if kind == "h5"
            else zarr.create_array(name, **options, **more)
        )
        array[60:70, 19995:, 7000:7005] = 3
    slabs, read = [], images.Image.read
    monkeypatch.setattr(images.Image, "read", lambda *at: slabs.append(at) or read(*at))
    table, _ = table_of(command, name)
    assert (table.n_points[0], len(slabs)) == (250, 1 if kind == "shards" else 2)
    assert table.filter(like="center").to_numpy()[0] == pytest.approx([64.5, 19997, 7002])
    assert "never written" in command("labels", name, "--background", "none")[2]


@pytest.mark.parametrize("error", [MemoryError(), OSError(12, "Cannot allocate memory")])
def test_lack_of_memory_is_not_damage(command, monkeypatch, error):
    def load(*arguments, **options):
        raise error

    monkeypatch.setattr(np, "load", load)
    code, _, errors = command("labels", npy())
    assert code == 1
    assert "out of memory" in errors


def test_a_hollow_array_is_thinned_from_its_written_chunks(command):
    array = zarr.create_array("a.zarr", shape=(20000,) * 3, dtype="u1", chunks=(64,) * 3)
    array[100:300, 1000:1200, 0:200] = 3
    with open_volume("a.zarr", None) as volume:
        values, steps = images.Image(volume.array).thinned(2_000_000)
    inside = np.argwhere(values == 3) * steps
    ranges = zip([100, 1000, 0], steps, strict=True)
    assert len(inside) == np.prod([sum(at % s == 0 for at in range(a, a + 200)) for a, s in ranges])
    assert (array[tuple(inside.T)] == 3).all()
    assert command("labels", "a.zarr", "--plot", "a.png")[0] == 0
