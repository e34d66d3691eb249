"""A site's resource assessment, from its record and what is known of the model's error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from heliobeam.io.output.adaptation import read_fits
from heliobeam.io.output.hourly import Hourly
from heliobeam.schemas.errors import InputError
from heliobeam.science import resource
from heliobeam.science.resource import Exceedance, Record, Totals

Percentages = str | float | Sequence[float] | None
MODEL_SOURCES = {"flag": "as given", "adapt": "from the site adaptation", "default": "an assumed default"}
_MOST_PERCENT = 50


class Component(NamedTuple):
    """The assessment of GHI or DNI."""

    totals: Totals
    exceedance: Exceedance
    model_source: str  # a key of MODEL_SOURCES


@dataclass(frozen=True, eq=False)
class Assessment:
    record: Record
    components: dict[str, Component]  # those with a whole year
    warnings: tuple[str, ...]


def parse_model_uncertainty(value: Percentages) -> dict[str, float]:
    """The fractions of --model-uncertainty GHI[,DNI]. DNI's is twice GHI's unless it is given."""
    if value is None:
        return {}
    parts = value.split(",") if isinstance(value, str) else value if isinstance(value, Sequence) else [value]
    try:
        numbers = [float(str(part).strip(" %")) for part in parts]
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 2) or not all(0 <= number <= _MOST_PERCENT for number in numbers):
        raise InputError(
            f"--model-uncertainty needs GHI or GHI,DNI in per cent from 0 to {_MOST_PERCENT}, not {value!r}"
        )
    return {"ghi": numbers[0] / 100, "dni": (numbers[1] if len(numbers) > 1 else 2 * numbers[0]) / 100}


def assess_site(hourly: Hourly, cell: int, record: Record, given: dict[str, float]) -> Assessment:
    """The model's uncertainty is the one `given`, or else that of an adaptation, or else the default."""
    fits, components = read_fits(hourly.folder, hourly.manifest, cell) or {}, {}
    every = {name: resource.totals(record, name) for name in record.gaps}
    for name, totals in every.items():
        if name in given:
            model, source = given[name], "flag"
        elif name in fits:
            model, source = fits[name]["uncertainty_percent"]["total"] / 100, "adapt"
        else:
            model, source = resource.MODEL_UNCERTAINTY[name], "default"
        if any(annual := list(totals.annual.values())):
            exceedance = Exceedance.of(annual, model, resource.USUAL_VARIABILITY[name])
            components[name] = Component(totals, exceedance, source)
    warnings = [*_gaps(every), *_shortness(components), *fits.get("warnings", ())]
    return Assessment(record, components, tuple(warnings))


def _gaps(every: dict[str, Totals]) -> Iterator[str]:
    texts = {
        name: ", ".join(
            f"{year} lacks {math.ceil(days - 0.01)} days" for year, days in totals.left_out.items()
        )
        for name, totals in every.items()
    }
    if len({tuple(totals.left_out) for totals in every.values()}) == 1:
        yield from (f"left out for gaps: {text}" for text in list(texts.values())[:1] if text)
    else:
        yield from (f"left out of {name.upper()} for gaps: {text}" for name, text in texts.items() if text)


def _shortness(components: dict[str, Component]) -> Iterator[str]:
    years = min((one.exceedance.years for one in components.values()), default=resource.ADVISED_YEARS)
    length = f"{years} whole year{'s' * (years > 1)}"
    if years < resource.FEWEST_YEARS:
        assumed = " and ".join(
            f"{100 * resource.USUAL_VARIABILITY[name]:g} % for {name.upper()}" for name in components
        )
        yield (
            f"the record is too short: {length} can't show how years vary, so that leans on an assumed "
            f"{assumed}; use {resource.ADVISED_YEARS} years or more"
        )
    elif years < resource.ADVISED_YEARS:
        yield f"the record is short: {length}, where {resource.ADVISED_YEARS} or more are advised"
