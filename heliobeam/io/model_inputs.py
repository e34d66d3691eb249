"""What a model is given besides pixels: each cell's elevation and atmosphere, snow maps, a specular table."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from heliobeam.io.atmosphere import DatedAtmosphere, load_place, replaces
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.formats import rejection_of
from heliobeam.io.output.folder import read_manifest, read_place
from heliobeam.io.output.state import Tally, read_checkpoint, read_tally
from heliobeam.models import bounds, model_named
from heliobeam.models.estimator import model_tiling, specular_tables
from heliobeam.models.indices import SpecularTables
from heliobeam.schemas.elements import (
    MOST_CELLS_WITH_PIXELS,
    SNOW_UNKNOWN,
    Coverage,
    Entry,
    Job,
    Rejection,
    Scans,
    TileScans,
)
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import SURROUNDINGS, Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region, SiteProperties, Sites, Tiling
from heliobeam.schemas.settings import ATMOSPHERE, Settings
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import label, parse_hour
from heliobeam.science.snow import map_day, map_hour

LATE_SNOW = 72  # hours after which a live feed no longer takes a map that came late
_LONGEST_NIGHT = 18  # hours with no pixels that are no news
_LOG = logging.getLogger("heliobeam")


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """What each tile's model starts from: the settings alone, or all that a folder of `run` has stored."""

    settings: Settings
    folder: str | None = None
    manifest: Manifest | None = None
    keep_maps: bool = False

    def tiling(self, given: Tiling) -> Tiling:
        """That of the scans, with as much of its border as the model or the stored history has."""
        if self.keep_maps and not self.manifest and isinstance(given.region, Sites):
            return given
        around = SURROUNDINGS in self.manifest.progress if self.manifest else given.halo > 0
        model, height = model_named(self.settings.model), self.settings.cloud_height
        wanted = model_tiling(given.region, given.size, model, height, around, self.settings.forecast)
        if wanted.halo > given.halo:
            cause = "was made from images, and the scans hold nothing around its sites"
            if given.halo:
                cause = f"holds its sites' surroundings: give ReadScans forecast={self.settings.forecast}"
            raise InputError(f"{self.folder}: {cause}")
        return given if wanted == given else wanted

    def job(self, coverage: Coverage) -> Job:
        settings, tiling, stored = self.settings, coverage.tiling, self.manifest
        if stored is None:
            begin = max(coverage.begin, coverage.start - 24 * model_named(settings.model).days)
            return Job(
                tiling,
                settings.model,
                begin,
                coverage.start,
                settings.cloud_height,
                keep_images=settings.keep_images,
                keep_maps=self.keep_maps,
            )
        if (stored.region, stored.tile_size) != (tiling.region, tiling.size):
            raise InputError(f"{self.folder}: has another region or tile size than the scans")
        for name in ("band", "images_per_hour"):
            if (before := getattr(settings, name)) != (now := getattr(coverage, name)):
                raise InputError(f"{self.folder}: was made with another {name} ({before}, not {now})")
        begin, pixels = parse_hour(stored.progress["begin"]), tiling.region.size <= MOST_CELLS_WITH_PIXELS
        return Job(
            tiling,
            settings.model,
            begin,
            stored.start,
            settings.cloud_height,
            pixels,
            settings.keep_images,
            settings.step,
            self.keep_maps,
        )

    def site(self, key: int, scans: TileScans) -> SiteProperties:
        """Of a tile and its border."""
        tiling = scans.coverage.tiling
        site = tiling.padded_properties(self._sites(tiling.region), key)
        return site if self.folder else with_elevation(site, self.settings, scans.elevation)

    def checkpoint(self, key: int) -> ArrayRecord | None:
        return read_checkpoint(self.folder, key) if self.folder else None

    def dated_atmosphere(self, coverage: Coverage) -> DatedAtmosphere:
        site = self._sites(coverage.tiling.region)
        return DatedAtmosphere(self.settings.atmosphere, site, live=coverage.end is None)

    def specular_tables(self, key: int, tiling: Tiling) -> SpecularTables:
        """A tile's, from the tallies that are stored here or that --specular names."""
        if self.folder and self.manifest:
            months = self.manifest.progress.get("specular", ())
            return specular_tables(
                {month: partial(_stored_minima, self.folder, month, key) for month in months}
            )
        if (source := self.settings.specular) is None:
            return specular_tables({})
        manifest, cells = specular_source(source, tiling.region)
        tallies = borrowed_tallies(source, manifest, cells[tiling.tile(key).cells])
        return specular_tables({month: tally.minima.copy for month, tally in tallies.items()})

    @cached_property
    def _sites(self) -> Any:
        def load(region: Region) -> SiteProperties:
            if self.folder:
                return continued_site(read_place(self.folder), self.settings)
            return load_place(region, **self.settings.atmosphere)

        return lru_cache(maxsize=1)(load)


def _stored_minima(folder: str, month: str, key: int) -> np.ndarray:
    return read_tally(folder, month, key).minima


def missing_scans(key: int, hour: int) -> InputError:
    return InputError(
        f"the scans of tile {key} lack {label(hour)}: a step after ReadScans dropped that hour. "
        "To leave an hour out, set its reflectance to NaN; for a shorter period, give ReadScans start or end"
    )


def check_settings(settings: Settings) -> None:
    """Refuse an unknown model or a --specular that it can't use, and warn of inputs that it ignores."""
    model = model_named(settings.model)
    if settings.specular is not None and not model.specular:
        raise InputError(f"--specular is for --model suny-2002; {settings.model_name} has no such table")
    for name in sorted(settings.atmosphere.keys() - model.atmosphere):
        _LOG.warning("--%s has no effect on model %s", name.replace("_", "-"), settings.model_name)


def continued_settings(stored: dict[str, Any], given: dict[str, Any], where: str) -> Settings:
    """The settings of earlier work. InputError if one that is `given`, and not None, differs from them.

    A dated atmosphere may have grown, and is taken as it is given.
    """
    before, asked = Settings.of(**stored), Settings.of(**given)
    made_with = before.to_json() | stored
    for name, now in asked.to_json().items():
        if given.get(name) is None or now == made_with[name]:
            continue
        if not replaces(name, made_with[name], asked.atmosphere.get(name)):
            raise InputError(f"{where} was made with another {name} ({made_with[name]}, not {now})")
    if made_with["model"] is None and given.get("model") is None:
        raise InputError(f"{where} was made with a model of your own: give it again")
    before = replace(before, atmosphere=before.atmosphere | asked.atmosphere)
    return before if made_with["model"] else replace(before, model=asked.model)


def check_snow_goes_on(had_maps: bool, has_maps: bool, where: str) -> None:
    """Without maps the last snow cover would stay for ever, so a caller who means that has to say so."""
    if had_maps and not has_maps:
        raise InputError(f"{where} was made with snow maps: give snow again, or snow=[] for no new maps")


def warn_unless_consecutive(state_end: int, input_start: int) -> None:
    if input_start < state_end:
        _LOG.warning("the state holds the hours before %s, so their pixels are not used", label(state_end))
    elif input_start > state_end + _LONGEST_NIGHT:
        first, last = label(state_end), label(input_start)
        _LOG.warning(
            "the state ends at %s and the pixels begin at %s: the hours between are null", first, last
        )


def reading_for(settings: Settings, table_format: TableFormat | None) -> Reading:
    model, layout = model_named(settings.model), table_format or TableFormat()
    return Reading(settings.band, settings.images_per_hour, model.infrared, layout, model.snow_band)


def learns_specular(settings: Settings) -> bool:
    """Whether the pixels are gone through twice: first to learn a specular table."""
    return model_named(settings.model).specular and settings.specular is None


def site_properties(region: Region, settings: Settings, elevation: np.ndarray | None) -> SiteProperties:
    """Those of a whole region. `elevation` is as `with_elevation` takes it."""
    return with_elevation(load_place(region, **settings.atmosphere), settings, elevation)


def continued_site(site: SiteProperties, settings: Settings) -> SiteProperties:
    """Stored properties as they serve new hours. A revised model takes the inputs that it used to ignore."""
    if site.given is not None or not model_named(settings.model).first_sky:
        return site
    given = np.array([[name in settings.atmosphere] for name in ATMOSPHERE[1:]])
    return replace(site, given=given.repeat(site.latitude.size, axis=1))


def with_elevation(site: SiteProperties, settings: Settings, elevation: np.ndarray | None) -> SiteProperties:
    """The elevation that came with the pixels (NaN where none did) outranks the default, not --elevation."""
    if elevation is None or "elevation" in settings.atmosphere:
        return site
    return replace(
        site, elevation=np.where(np.isnan(elevation), site.elevation, elevation).astype(np.float32)
    )


def snow_maps_for(maps: Sequence[Entry], start: int, end: int, catch_up: bool) -> list[Entry]:
    """The maps that take effect in a period. To `catch_up` is to take the last one before it too."""
    before = [entry for entry in maps if entry.end <= start][-1:] if catch_up else []
    return before + [entry for entry in maps if entry.start < end and entry.end > start]


def add_snow(
    hours: list[Scans], maps: Iterable[Entry], read: Callable[[Entry], np.ndarray], longitude: np.ndarray
) -> list[Rejection]:
    """Give each cell its part of each map in its own night, and return the maps that can't be read.

    A night before these hours counts as the first of them: a cell that has had the map is not changed by it.
    Where several fall in one hour, the latest that knows a cell decides it.
    """
    rejections = []
    for entry in sorted(maps, key=lambda entry: (entry.start, entry.uri)):
        if not hours or entry.start > hours[-1].hour:
            continue
        try:
            snow = read(entry)
        except InputError as error:
            rejections.append(rejection_of(entry.uri, error))
            continue
        due = np.clip(map_day(entry.start) * 24 + map_hour(longitude), entry.start, entry.end - 1)
        due = np.maximum(due - hours[0].hour, 0)
        for at in np.unique(due[due < len(hours)]).tolist():
            before = np.int8(SNOW_UNKNOWN) if hours[at].snow is None else hours[at].snow
            hours[at] = replace(hours[at], snow=np.where((due == at) & (snow != SNOW_UNKNOWN), snow, before))
    return rejections


def specular_source(folder: str, region: Region) -> tuple[Manifest, np.ndarray]:
    """The manifest of the folder that --specular names, and where in its region each cell of ours is."""
    manifest = read_manifest(folder)
    if not manifest.progress.get("specular"):
        raise InputError(f"--specular {folder}: has no specular table; a run of suny-2002 makes one")
    cells = manifest.region.locate(region.latitude, region.longitude)
    if (cells < 0).any() or manifest.region.resolution != region.resolution:
        raise InputError(f"--specular {folder}: its table does not cover this region at this resolution")
    return manifest, cells


def borrowed_tallies(folder: str, source: Manifest, cells: np.ndarray) -> dict[str, Tally]:
    """Each month's tally of that folder, for some of its `cells`."""
    tiling, tallies = source.tiling, {}
    owners = np.array([tiling.key_of(int(cell)) for cell in cells])
    for month, until in source.progress["specular"].items():
        minima = bounds.new_minima(cells.size).reshape(-1, bounds.HOURS, cells.size)
        for key in np.unique(owners).tolist():
            held = read_tally(folder, month, key).minima.reshape(len(minima), bounds.HOURS, -1)
            wanted = np.searchsorted(tiling.tile(key).cells, cells[owners == key])
            each = held.shape[2] // tiling.tile(key).cells.size  # with forecasts, a site has its square's
            minima[:, :, owners == key] = held[:, :, wanted * each + each // 2]
        tallies[month] = Tally(minima.reshape(len(minima), -1), parse_hour(until))
    return tallies
