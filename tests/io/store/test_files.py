"""What a disk, Cloud Storage and S3 must all do alike."""

import io
import os
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from heliobeam.io import store
from heliobeam.schemas.errors import InputError, StoreError
from tests.support.proxy import FAULTS

DATA = random.Random(1).randbytes(700_000)
NAMES = [
    "2019/001/18/a.nc",
    "2019/001/19/b.nc",
    "2019/002/18/c.nc",
    "2019/002/18/c.txt",
    "2019-notes.txt",
    "odd [1]/ü & #?%20+.nc",
    "top.nc",
]


class Disk:
    def put(self, uri, data):
        Path(uri).parent.mkdir(parents=True, exist_ok=True)
        Path(uri).write_bytes(data)
        return uri


@pytest.fixture(params=["disk", "gcs", "s3"])
def place(request, tmp_path):
    if request.param == "disk":
        return Disk(), str(tmp_path)
    server = request.getfixturevalue(request.param)
    return server, server.bucket("archive") + "/in"


@pytest.fixture(params=["gcs", "s3"])
def server(request):
    return request.getfixturevalue(request.param)


def test_listings_and_globs_follow_pages_and_hide_dot_files(place):
    server, root = place
    server.page_size = 2
    for name in [*NAMES, ".hidden.nc", "2019/.cache/d.nc"]:
        server.put(f"{root}/{name}", name.encode())

    def names(source):
        return sorted(file.uri.removeprefix(f"{root}/") for file in store.expand(f"{root}/{source}"))

    listed = store.list_files(root)
    assert [(f.uri, f.size) for f in listed] == [(f"{root}/{n}", len(n.encode())) for n in sorted(NAMES)]
    assert names("2019") == names("2019/") == names("2019/*") == names("2019/**") == NAMES[:4]
    assert names("2019/*/18/*.nc") == [NAMES[0], NAMES[2]]
    assert names("2019/00[2-9]") == NAMES[2:4]
    assert names("*.nc") == names("top.nc") == names("t?p.nc") == ["top.nc"]
    assert names("**/*.nc") == [name for name in NAMES if name.endswith(".nc")]
    assert names("odd [1]") == names(NAMES[5]) == [NAMES[5]]
    assert names("2018") == names("20") == names("*.zip") == store.list_files(f"{root}/none") == []
    assert store.read_bytes(f"{root}/{NAMES[5]}") == NAMES[5].encode()
    assert [store.exists(f"{root}/{name}") for name in ("top.nc", "2019", "none")] == [True, False, False]


def test_an_open_file_behaves_as_its_bytes(place):
    server, root = place
    dice, twin = random.Random(2), io.BytesIO(DATA)
    with store.open_file(server.put(f"{root}/x", DATA)) as file:
        for _ in range(200):
            offset, whence = dice.choice([(dice.randrange(800_000), 0), (9, 1), (-dice.randrange(999), 2)])
            length = dice.choice([0, 1, 500, 65_536, 200_000, -1])
            assert file.seek(offset, whence) == twin.seek(offset, whence)
            assert (file.read(length), file.readline()) == (twin.read(length), twin.readline())
    ranges = [(600_000, 10), (0, 0), (5, 70_000), (100, 10), (699_990, 99), (800_000, 5), (300_000, 1)]
    with store.open_file(f"{root}/x") as file:
        assert store.read_ranges(file, ranges) == [DATA[start : start + n] for start, n in ranges]


def test_a_missing_file_is_named(place):
    for read in (store.read_bytes, store.open_file):
        with pytest.raises(InputError, match=r"/gone\.nc: no such file"):
            read(f"{place[1]}/gone.nc")


@pytest.mark.parametrize("size", [0, 10, 9_000_000])  # over 8 MiB, an upload is resumable
def test_writing_to_a_bucket_replaces_and_deletes(gcs, size):
    uri, data = gcs.bucket("out") + "/a/b.bin", random.Random(3).randbytes(size)
    store.write_bytes(uri, b"old")
    store.write_bytes(uri, memoryview(data))
    assert gcs.get(uri) == store.read_bytes(uri) == data
    for _ in range(2):
        store.delete(uri)
    assert gcs.uris("gs://out/") == []


def test_one_request_in_five_may_fail_under_many_threads(server):
    root = server.bucket("archive")
    server.page_size = 3
    uris = [server.put(f"{root}/{index:02}", DATA[index:]) for index in range(24)]
    server.proxy.fail(0.2)

    def read(uri):
        with store.open_file(uri) as file:
            return file.read(9), store.read_ranges(file, [(200_000, 9), (400_000, 9)]), store.read_bytes(uri)

    with ThreadPoolExecutor(8) as pool:
        for index, found in enumerate(pool.map(read, uris)):
            data = DATA[index:]
            assert found == (data[:9], [data[200_000:200_009], data[400_000:400_009]], data)
    assert [file.uri for file in store.list_files(root)] == uris
    assert set(server.proxy.faults) == set(FAULTS)


def test_a_store_that_stays_down_stops_the_job_after_growing_pauses(server, monkeypatch):
    uri, pauses = server.put(server.bucket("archive") + "/x", b"x"), []
    monkeypatch.setattr("heliobeam.io.store.base.time", type("Clock", (), {"sleep": pauses.append}))
    server.proxy.fail(1, ["busy"])
    with pytest.raises(StoreError, match=r"archive/x: .*503.*10 times in a row"):
        store.exists(uri)
    assert len(pauses) == 9 and pauses == sorted(pauses) and pauses[-1] > 100 * pauses[0]


def test_denied_access_is_not_retried(server):
    uri = server.put(server.bucket("archive") + "/x", b"x")
    server.proxy.fail(1, ["denied"], only="/x")
    with pytest.raises(StoreError, match=r"archive/x: access denied \(.*credentials"):
        store.read_bytes(uri)
    assert server.proxy.faults == ["denied"]


def test_a_file_replaced_while_open_is_never_read_as_a_mixture(server):
    uri = server.put(server.bucket("archive") + "/x", DATA)
    with pytest.raises(StoreError, match="replaced or deleted"), store.open_file(uri) as file:
        file.read(10)
        server.put(uri, DATA[::-1])
        file.read()


def test_a_mistyped_bucket_is_named(server):
    root = server.bucket("archive")
    with pytest.raises(InputError, match="archives/2019/: no such bucket"):
        store.expand(f"{root}s/2019")
    with pytest.raises(InputError, match="'' is not the name of a bucket"):
        store.expand(root[:5])


def test_only_known_stores_are_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="only local paths, gs:// and s3://"):
        store.expand("ftp://localhost/x.nc")
    with pytest.raises(InputError, match="only local paths, gs:// and s3://"):
        store.write_bytes("az://container/x", b"")
    with pytest.raises(InputError, match="only local paths"), store.locked("az://container/out"):
        pass
    assert os.listdir() == []


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_goes_to_a_bucket_and_back(gcs, tmp_path, zarr_format):
    import xarray as xr

    dataset = xr.Dataset({"ghi": (("y", "x"), [[1.0, 2.0], [float("nan")] * 2])}, {"x": [5, 6]})
    uri, encoding = gcs.bucket("out") + "/a.zarr", {"chunks": (1, 2)}
    encoding |= {"shards": (2, 2)} if zarr_format == 3 else {}
    options = {"zarr_format": zarr_format, "consolidated": False}
    dataset.to_zarr(store.zarr_store(uri, write=True), mode="w", encoding={"ghi": encoding}, **options)
    for source in (store.zarr_store(uri), gcs.get_folder(uri, tmp_path)):
        assert xr.open_zarr(source, chunks=None, **options).ghi[0].identical(dataset.ghi[0])
        assert xr.open_zarr(source, chunks=None, **options).identical(dataset)
