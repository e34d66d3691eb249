"""Our reader of HDF5 metadata gives what h5py gives, or gives up. Guesses change requests, never values."""

import io
import random
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import pytest

from heliobeam.io.imagery import abi, hdf_chunks, hdf_metadata, hdf_prefetch
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.formats import describe, read_file
from heliobeam.io.store import FileInfo
from heliobeam.schemas.region import Sites
from heliobeam.simulation.abi_writer import Sector, write_abi
from tests.support.imagery import real_file

KANSAS, NOON = (-99, 37, -96, 39.5), 1624298400.0
SITE = Sites((38.2,), (-97.7,))


@contextmanager
def root_of(path):
    with hdf_prefetch.open_source(str(path), None) as (_, source):
        yield hdf_metadata.File(source)


def assert_same_attributes(ours, theirs):
    for name, value in theirs.attrs.items():
        if np.asarray(value).dtype.kind in "iufS":
            with suppress(hdf_metadata.Unsupported):
                np.testing.assert_array_equal(ours.attrs.get(name), value, name)
    assert ours.attrs.get("absent", 7) == 7


def chunks_of(dataset):
    found = []
    dataset.id.chunk_iter(found.append)
    return {chunk.chunk_offset: (chunk.byte_offset, chunk.size) for chunk in found}


@pytest.mark.parametrize("name", ["RadC-M6C01", "M6C02_G17", pytest.param("CMIPM1", marks=pytest.mark.slow)])
def test_real_files_read_as_in_h5py(data, name):
    path = real_file(data, name)
    with h5py.File(path) as theirs, root_of(path) as ours:
        assert_same_attributes(ours, theirs)
        assert "absent" not in ours and ours.attrs.get("platform_ID") == theirs.attrs["platform_ID"]
        for name, dataset in theirs.items():
            assert (ours[name].shape, ours[name].chunks) == (dataset.shape, dataset.chunks)
            assert_same_attributes(ours[name], dataset)
            if dataset.chunks and dataset.ndim == 2 and (chunks := chunks_of(dataset)):
                assert ours[name].locate(list(chunks)) == list(chunks.values())
            elif dataset.id.get_offset():
                np.testing.assert_array_equal(ours[name][()], dataset[()], strict=True)


@pytest.mark.parametrize("track_order", [False, True])
def test_an_index_of_three_levels_and_one_with_a_hole(tmp_path, track_order):
    with h5py.File(tmp_path / "a.h5", "w", track_order=track_order) as file:
        deep = file.create_dataset("deep", data=np.ones((141, 139), "u1"), chunks=(2, 2))
        sparse = file.create_dataset("sparse", (8, 8), "u1", chunks=(2, 2))
        sparse[2:] = 1
        file.create_dataset("axis", data=np.arange(99, dtype="i2"), chunks=(40,), shuffle=True, compression=1)
        chunks = chunks_of(deep)
    with root_of(tmp_path / "a.h5") as ours:
        for corners in (list(chunks), random.Random(0).sample(list(chunks), 9)):
            assert ours["deep"].locate(corners) == [chunks[corner] for corner in corners]
        assert ours["axis"][()].tolist() == list(range(99))
        for corner in ((0, 0), (2, 2), (6, 6)):
            with pytest.raises(hdf_metadata.Unsupported):
                ours["sparse"].locate([corner])


def outcome(uri, size=1, region=SITE):
    entry = describe(FileInfo(str(uri), size, 0), Reading())
    found = read_file(entry, region, Reading(), (entry.start, entry.end), ())
    return [scans.reflectance.tobytes() for scans in found.scans], [r.reason for r in found.rejections]


def by_h5py(path, monkeypatch, region=SITE):
    with monkeypatch.context() as patch:
        patch.setattr(hdf_chunks.Hdf5File, "_quickly", lambda self, query: None)
        return outcome(path, region=region)


def test_damaged_metadata_never_gives_a_value_that_h5py_would_not(data, tmp_path, monkeypatch):
    source, region = real_file(data, "M6C01_G17"), Sites((37.0,), (-120.0,))
    sound, path, reads = outcome(source, region=region), tmp_path / source.name, []
    with monkeypatch.context() as patch:
        read = hdf_prefetch._OnDisk.read_all
        patch.setattr(
            hdf_prefetch._OnDisk, "read_all", lambda s, ranges: reads.extend(ranges) or read(s, ranges)
        )
        patch.setattr(hdf_chunks.Hdf5File, "_by_h5py", None)
        assert outcome(source, region=region) == sound and sound[0]
    dice, rejected = random.Random(0), 0
    for address, length in dice.sample(reads, 30):
        copy = bytearray(source.read_bytes())
        copy[address + dice.randrange(length)] ^= dice.randrange(1, 256)
        path.write_bytes(copy)
        found = outcome(path, region=region)
        assert found == sound or found == by_h5py(path, monkeypatch, region)
        rejected += not found[0]
    assert rejected > 15


def scan(folder, number, **options):
    sector = Sector.covering(KANSAS)
    noise = np.random.default_rng(number).random(sector.shape) * (0.05 + 0.1 * (number % 5))
    return write_abi(folder, NOON + 300 * number, sector, reflectance=0.2 + noise, **options)


def rewritten(path, change):
    with h5py.File(path, "r+") as file:
        change(file)
    return path


def shift_x(file):
    file["x"][:] = file["x"][:] + 40


def stretch_y(file):
    file["y"][100:] = file["y"][100:] + 30


def test_a_file_that_is_unlike_the_last_gives_its_own_values(gcs, tmp_path, monkeypatch):
    paths = [
        scan(tmp_path, 0),
        scan(tmp_path, 1, chunks=(6, 300)),
        rewritten(
            scan(tmp_path, 2), lambda file: file["Rad"].attrs.modify("scale_factor", np.float32([0.1]))
        ),
        rewritten(scan(tmp_path, 3), shift_x),
        rewritten(scan(tmp_path, 4), stretch_y),
        rewritten(
            scan(tmp_path, 5), lambda file: file["DQF"].write_direct(np.full(file["DQF"].shape, 3, "i1"))
        ),
        rewritten(scan(tmp_path, 6), lambda file: file.attrs.update(platform_ID="G18")),
        scan(tmp_path, 7),
    ]
    for path in paths:
        with open(path, "rb") as file:
            uri = gcs.put(f"gs://images/{path.rpartition('/')[2]}", file.read())
        assert outcome(uri) == by_h5py(path, monkeypatch)


def test_a_real_file_takes_few_bytes_beside_its_chunk_once_another_has_been_read(server, data, monkeypatch):
    monkeypatch.setattr(hdf_prefetch, "_layouts", {})
    region, path = Sites((37.0,), (-120.0,)), real_file(data, "M6C01_G17")
    uri = server.put(f"{server.bucket('images')}/{path.name}", path.read_bytes())
    outcome(uri, region=region)
    server.proxy.log.clear()
    assert outcome(uri, region=region) == by_h5py(path, monkeypatch, region)
    with h5py.File(io.BytesIO(path.read_bytes())) as file:
        (corner,) = abi.layout_for(abi.fixed_grid(uri, file), region, file["Rad"].chunks).runs
        chunk = chunks_of(file["Rad"])[corner][1]
    assert server.proxy.bytes_sent - chunk < 45_000 and len(server.proxy.log) <= 14
    assert all(
        exchange.method == "GET" and "/storage/v1" not in exchange.path[:11] for exchange in server.proxy.log
    )


@pytest.fixture(params=["gcs", "s3"])
def server(request):
    return request.getfixturevalue(request.param)
