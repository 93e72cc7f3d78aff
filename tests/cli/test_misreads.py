"""Files whose axes, columns or last rows could be taken for something that they are not."""

import json
from pathlib import Path
from xml.etree import ElementTree

import h5py
import nibabel
import numpy as np
import pyarrow as pa
import pytest
import zarr
from pyarrow import feather

from mvee_gpu import Groups, mvee_labels, read_points

MASK = np.pad(np.ones((3, 4, 5), np.uint8), 2)
SHAPE = mvee_labels(MASK)[1].ellipsoid
ROWS = "name,x,y\n" + "".join(f"p{at},{at},{at * at % 7}\n" for at in range(12))


def labelled(command, *words):
    code, out, err = command("labels", *words, "--json")
    assert code == 0, err
    return Groups.from_json(out)[1].ellipsoid


def test_ilastiks_time_and_channel_are_not_space(command):
    tags = json.dumps({"axes": [{"key": key} for key in "tzyxc"]})
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("one", data=MASK[None, ..., None]).attrs["axistags"] = tags
        file.create_dataset("two", data=np.stack([MASK, MASK])[..., None]).attrs["axistags"] = tags
    assert labelled(command, "a.h5", "--dataset", "one") == SHAPE
    assert "several times or channels" in command("labels", "a.h5", "--dataset", "two")[2]


@pytest.mark.parametrize("axes", [{}, {"axes": list("tczyx")}])
@pytest.mark.parametrize("flags", [(), ("--dataset", "labels/nuclei")])
def test_the_labels_of_an_early_ome_zarr(command, axes, flags):
    root = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    for group, image in (root, MASK + 7), (root.create_group("labels/nuclei"), MASK):
        group.create_array("0", data=image[None, None])
        group.attrs["multiscales"] = [{"datasets": [{"path": "0"}], **axes}]
    np.testing.assert_allclose(labelled(command, "a.zarr", *flags).radii, SHAPE.radii)


def test_nifti_with_no_form_code_starts_at_the_origin(command):
    image = nibabel.Nifti1Image(MASK, None)
    image.header.set_zooms((3, 2, 1))
    nibabel.save(image, "a.nii")
    np.testing.assert_allclose(labelled(command, "a.nii").center, SHAPE.center * [3, 2, 1], 1e-5)


@pytest.mark.parametrize(
    "footer", ["Total,66,23\nnote,,\n", "Mean,5.5,1.9\nSD,3.6,1.5\n", "St Dev,3.6,1.5"]
)
def test_a_summary_is_no_point(tmp_path, footer):
    (tmp_path / "a.csv").write_text(ROWS + footer)
    with pytest.raises(ValueError, match="line 14 looks like a"):
        read_points(tmp_path / "a.csv")


def test_a_word_that_labels_several_rows_is_no_summary(tmp_path):
    (tmp_path / "a.csv").write_text(ROWS + "average,1,2\naverage,3,4\nND,5,6\n")
    assert len(read_points(tmp_path / "a.csv")) == 15


def test_axes_are_matched_by_meaning(command):
    Path("a.csv").write_text(ROWS.replace("x,y", "lat,lon"))
    Path("b.csv").write_text(ROWS.replace("x,y", "Latitude,Longitude"))
    command("fit", "a.csv", "--columns", "lat,lon", "--output", "f.json")
    assert "12 of 12" in command("contains", "f.json", "b.csv")[2]


def test_a_vector_named_xyz_is_the_point(tmp_path):
    columns = {
        "Red": [9, 1],
        "Blue": [4, 7],
        "xyz": pa.FixedSizeListArray.from_arrays(np.arange(6.0), 3),
    }
    feather.write_feather(pa.table(columns), tmp_path / "a.feather")
    assert read_points(tmp_path / "a.feather").tolist() == [[0, 1, 2], [3, 4, 5]]


def test_outputs_do_not_mislead(command):
    Path("a.csv").write_text(ROWS.replace("p1", "\x1b[2J"))
    err = command("fit", "a.csv", "--group-by", "name", "--plot", "a.svg")[2]
    assert "\x1b" not in err
    assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")
