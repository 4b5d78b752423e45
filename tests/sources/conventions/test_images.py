"""TIFF stacks, OME-Zarr and HyperSpy: the cells, and the axes that index samples."""

import pickle
import sys
from itertools import pairwise

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from emstream.errors import InputError
from tests.processes import call
from tests.references import reference
from tests.sources.stores.reading import flattened, numbers, opened, peak_bytes, read

assert_equal = np.testing.assert_array_equal

FILM = numbers((7, 20, 18), "u2") % 9  # with zeros, which are data


def axis_names(source):
    return [axis.name for axis in source.layout.axes]


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "zlib", "predictor": True, "rowsperstrip": 8},
        {"tile": (16, 16)},
        {"metadata": None},
        {"imagej": True},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
        {"ome": True},
        {"ome": True, "compression": "zlib", "metadata": {"axes": "ZYX"}},
    ],
    ids=str,
)
def test_the_pages_of_a_stack_are_its_samples(tmp_path, layout):
    tifffile.imwrite(tmp_path / "film", FILM, **layout)
    source = pickle.loads(pickle.dumps(opened(tmp_path / "film")))
    assert_equal(read(source), flattened(FILM))
    assert_equal(read(source, slice(2, 5), slice(17, 60)), flattened(FILM)[2:5, 17:60])
    assert axis_names(source)[1:] == ["y", "x"]
    source.close()


@pytest.mark.parametrize("film", [FILM, np.tile(FILM, (2, 1, 1)), FILM[:, None]], ids=lambda film: str(film.shape))
@pytest.mark.parametrize("layout", [{}, {"metadata": None}, {"compression": "zlib"}], ids=str)
def test_frames_that_were_appended_one_at_a_time_are_one_film(tmp_path, layout, film):
    for frame in film:
        tifffile.imwrite(tmp_path / "film.tif", frame, append=True, **layout)
    assert_equal(read(opened(tmp_path / "film.tif")), flattened(film))


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_film_is_read_a_page_at_a_time(tmp_path, compression):
    film = np.zeros((64, 256, 256), "u2")
    tifffile.imwrite(tmp_path / "film.tif", film, compression=compression)
    assert peak_bytes(lambda: read(opened(tmp_path / "film.tif"), slice(30, 31))) < film.nbytes / 4


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("edges", [range(8), (0, 3, 4, 7)])
def test_many_files_are_one_film(tmp_path, edges, ome):
    for number, (start, stop) in enumerate(pairwise(edges)):
        frames = FILM[start:stop].squeeze()
        tifffile.imwrite(tmp_path / f"part{5 * number}.tif", frames, photometric="minisblack", ome=ome)
    source = opened(tmp_path / "part*.tif")
    assert_equal(read(source), flattened(FILM))
    assert source.layout.features.shape == FILM.shape[1:]


def test_colours_are_features(tmp_path):
    film = numbers((5, 6, 7, 3), "u1")
    tifffile.imwrite(tmp_path / "film.tif", film, photometric="rgb", compression="zlib")
    assert_equal(read(opened(tmp_path / "film.tif")), flattened(film))


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("axes", "names", "samples"),
    [("CTYX", False, (1,)), ("TCYX", True, (0,)), ("ZCYX", False, (0,)), ("ZCYX", True, (0, 2, 3))],
)
def test_time_and_named_channels_decide_the_samples(tmp_path, axes, names, samples, compression):
    image = numbers((2, 2, 6, 5), "u2")
    channels = {"Channel": {"Name": ["DAPI", "CD3"]}} if names else {}
    tifffile.imwrite(tmp_path / "a.ome.tif", image, compression=compression, metadata={"axes": axes, **channels})
    source = opened(tmp_path / "a.ome.tif")
    assert_equal(read(source), flattened(image, samples))
    if names:
        assert source.layout.axes[1].labels.tolist() == ["DAPI", "CD3"]


def test_channels_without_names_are_pages_with_a_notice(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", FILM)
    assert "--sample-axes y,x" in call("fit", tmp_path / "a.ome.tif", "-k", 1, "-o", tmp_path / "m.h5").err
    by_pixel = opened(tmp_path / "a.ome.tif", sample_axes=["y", "x"])
    assert_equal(read(by_pixel), flattened(FILM, (1, 2)))
    assert not by_pixel.notices


def write_ome_set(folder):
    """Two files of two frames, each of which describes all four."""
    link = '<TiffData FirstT="{1}" PlaneCount="2"><UUID FileName="p{0}.ome.tif">urn:uuid:{0}</UUID></TiffData>'
    for part in range(2):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{part}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
            'SizeX="18" SizeY="20" SizeC="1" SizeZ="1" SizeT="4"><Channel ID="Channel:0" SamplesPerPixel="1"/>'
            f"{link.format(0, 0)}{link.format(1, 2)}</Pixels></Image></OME>"
        )
        frames = FILM[2 * part : 2 * part + 2]
        tifffile.imwrite(folder / f"p{part}.ome.tif", frames, description=description, metadata=None, ome=False)


def test_a_set_of_ome_files_is_read_once_and_whole(tmp_path):
    write_ome_set(tmp_path)
    for pattern in ("p0.ome.tif", "p*.ome.tif"):
        assert_equal(read(opened(tmp_path / pattern)), flattened(FILM[:4]))
    (tmp_path / "p1.ome.tif").unlink()
    with pytest.raises(InputError, match="Put the other files of the set beside it"):
        opened(tmp_path / "p0.ome.tif")


def test_a_geotiff_marks_its_gaps(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FILM.astype("f4") - 5, extratags=[(42113, "s", 0, "-5", True)])
    assert_equal(read(opened(tmp_path / "a.tif")), flattened(np.where(FILM == 0, np.nan, FILM - 5.0)))


def test_tiles_that_were_left_out_are_counted(tmp_path):
    tiles = iter([np.ones((16, 16), "u2"), None] * 3)
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(6, 16, 16), dtype="u2", tile=(16, 16), compression="zlib")
    source = opened(tmp_path / "a.tif")
    assert read(source).sum() == 3 * 256
    assert "3 of the 6 chunks" in source.notices[0]


@pytest.mark.parametrize("layout", [{}, {"metadata": None}, {"compression": "zlib"}, {"imagej": True}], ids=str)
def test_a_truncated_stack_is_not_a_shorter_film(tmp_path, layout):
    path = tmp_path / "film.tif"
    tifffile.imwrite(path, FILM, **layout)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        read(opened(path))


def test_tiff_without_tifffile_names_the_extra(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "film.tif", FILM)
    monkeypatch.delitem(sys.modules, "emstream.sources.stores.formats.tiff", raising=False)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(InputError, match=r"emstream\[images\]"):
        opened(tmp_path / "film.tif")


def test_zeros_in_a_zarr_view_of_a_tiff_are_data(tmp_path):
    tifffile.imwrite(tmp_path / "film.tif", FILM, compression="zlib")
    with tifffile.imread(tmp_path / "film.tif", aszarr=True) as view:
        source = opened(zarr.open(view, mode="r"))
        assert_equal(read(source), flattened(FILM))
        assert not source.notices


@pytest.mark.parametrize("name", ["fiji_stack.tif", "multipage.tif"])
def test_public_stacks(more_samples, tmp_path, name):
    film = flattened(tifffile.imread(more_samples / name))
    call("fit", more_samples / name, "-k", 1, "-o", tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as file:
        np.testing.assert_allclose(file["explained_variance"][:], reference(film, 1)[0])


def write_ome_zarr(path, image, letters, version):
    kinds = {"t": "time", "c": "channel"}
    axes = [{"name": letter, "type": kinds.get(letter, "space"), "unit": "micrometer"} for letter in letters]
    scale = [{"type": "scale", "scale": [0.5] * image.ndim}]
    levels = [{"path": level, "coordinateTransformations": scale} for level in ("s0", "s1")]
    attrs = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group = zarr.open_group(path, mode="a", zarr_format=version)
    group.attrs.update({"ome": attrs} if version == 3 else attrs)
    for level, step in (("s0", 1), ("s1", 2)):
        array = group.create_array(level, data=image[..., ::step, ::step], fill_value=0)
        array.attrs["_ARRAY_DIMENSIONS"] = list(letters)
    return path


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("letters", "shape", "samples"),
    [
        ("tczyx", (3, 2, 1, 4, 6), (0,)),
        ("tczyx", (1, 3, 1, 4, 6), (3, 4)),
        ("cyx", (3, 4, 6), (1, 2)),
        ("zyx", (3, 4, 6), (0,)),
    ],
)
def test_ome_zarr_axes_decide_the_samples(tmp_path, letters, shape, samples, version):
    image = numbers(shape, "u2") % 5
    path = write_ome_zarr(tmp_path / "a.zarr", image, letters, version)
    for source in (opened(path), opened(path / "s0"), opened(path, dataset="s0")):
        assert_equal(read(source), flattened(image, samples))
        assert axis_names(source) == list(letters)
        assert_equal(source.layout.axes[-1].labels[:], 0.5 * np.arange(6))
    assert opened(path, dataset="s0", conventions="0.1").layout.sample_axes == (0,)


def test_an_image_inside_a_plate_is_named_by_its_group(tmp_path):
    zarr.open_group(tmp_path / "plate.zarr").create_group("A/1/0")
    write_ome_zarr(tmp_path / "plate.zarr/A/1/0", FILM, "tyx", 3)
    for source in (opened(tmp_path / "plate.zarr", dataset="A/1/0"), opened(tmp_path / "plate.zarr/A/1/0")):
        assert_equal(read(source), flattened(FILM))


def write_signal(root, cube, navigation):
    signal = root.create_group("Experiments/map")
    signal["data"] = cube
    signal.create_group("learning_results")["factors"] = np.ones((9, 2))
    for axis, name in enumerate(["y", "x", "Energy"]):
        attrs = {"name": name, "navigate": axis < navigation, "scale": 2.0, "offset": -1.0, "units": "nm"}
        signal.create_group(f"axis-{axis}").attrs.update(attrs)


@pytest.mark.parametrize("navigation", [1, 2])
def test_hyperspy_navigation_axes_are_the_samples(tmp_path, navigation):
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        write_signal(file, FILM, navigation)
    write_signal(zarr.open_group(tmp_path / "a.zspy", zarr_format=2), FILM, navigation)
    for name in ("a.hspy", "a.zspy"):
        source = opened(tmp_path / name)
        assert_equal(read(source), flattened(FILM, tuple(range(navigation))))
        assert_equal(source.layout.axes[2].labels, 2.0 * np.arange(18) - 1)
        assert opened(tmp_path / name, dataset="data", conventions="0.1").shape[0] == len(FILM)


def test_the_scores_of_a_spectrum_image_are_maps(tmp_path):
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        write_signal(file, FILM, 2)
    call("fit", tmp_path / "a.hspy", "-k", 2, "-o", tmp_path / "m.h5", "--scores", tmp_path / "s.h5")
    maps = xr.load_dataset(tmp_path / "s.h5")["scores_map"]
    assert maps.shape == (7, 20, 2)
    np.testing.assert_allclose(maps.values.var((0, 1), ddof=1), reference(flattened(FILM, (0, 1)), 2)[0])
