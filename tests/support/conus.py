"""A CONUS-size band 2 file: a real scan's variables and attributes, with its counts tiled to 6000 × 10000.

The netCDF library writes it, as it does NOAA's, so its chunks and their index are laid out likewise.
"""

import netCDF4
import numpy as np

SOURCE = "OR_ABI-L1b-RadM1-M6C02_G16_s20192091147504_e20192091147562_c20192091147599.nc"
NAME = "OR_ABI-L1b-RadC-M6C02_G16_s20192091801000_e20192091803373_c20192091803400.nc"
HOUR = "2019-07-28T18"
_SIZES = {"y": 6000, "x": 10_000}
_FIRST_ANGLES = {"y": 0.128233, "x": -0.101353}
_FACTS = {
    "dataset_name": NAME,
    "scene_id": "CONUS",
    "time_coverage_start": f"{HOUR}:01:00.0Z",
    "time_coverage_end": f"{HOUR}:03:37.3Z",
}


def write_conus(data, folder, chunk=None):
    """`chunk` is the shape of the images' chunks, if not the real file's."""
    with netCDF4.Dataset(data / "abi" / SOURCE) as real, netCDF4.Dataset(folder / NAME, "w") as large:
        large.setncatts(real.__dict__ | _FACTS)
        for name, dimension in real.dimensions.items():
            large.createDimension(name, _SIZES.get(name, dimension.size))
        copies = {name: define_like(large, variable, chunk) for name, variable in real.variables.items()}
        for dataset in (real, large):
            dataset.set_auto_maskandscale(False)
        for name, copy in copies.items():
            if name in _SIZES:
                copy[:] = np.arange(_SIZES[name])
            else:
                copy[...] = (
                    np.tile(real[name][:], (3, 5))
                    if copy.ndim == 2 and name in ("Rad", "DQF")
                    else real[name][...]
                )
    return folder / NAME


def define_like(dataset, like, chunk=None):
    """An empty variable with a real one's type, storage and attributes, placed in the CONUS sector."""
    attributes, filters, chunks = dict(like.__dict__), like.filters(), like.chunking()
    if chunk and like.name in ("Rad", "DQF"):
        chunks = chunk
    if like.name in _SIZES:
        attributes["add_offset"] = np.float32(_FIRST_ANGLES[like.name])
    copy = dataset.createVariable(
        like.name,
        like.dtype,
        like.dimensions,
        fill_value=attributes.pop("_FillValue", None),
        chunksizes=None if chunks == "contiguous" else chunks,
        **{name: filters[name] for name in ("zlib", "complevel", "shuffle")},
    )
    copy.setncatts(attributes)
    return copy
