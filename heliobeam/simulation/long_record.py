"""Simulated years of hours at one site: the truth, a provider's biased estimate of it, and the weather."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from heliobeam.io.atmosphere import load_place
from heliobeam.schemas.region import Sites
from heliobeam.schemas.time import utc_offset
from heliobeam.science.resource import year_start
from heliobeam.science.separation import split_ghi
from heliobeam.science.series import Columns
from heliobeam.science.sky import hourly_sky

_HOURS_IN_A_YEAR = 365.25 * 24


@dataclass(frozen=True, eq=False)
class LongRecord:
    """Flat arrays, in W/m², °C and m/s."""

    hours: np.ndarray  # since 1970
    truth: Columns  # ghi and dni
    estimate: Columns  # 4 % too high, 3 % more in summer and less in winter, and blind to some cloud
    weather: Columns  # temp_air and wind_speed


def simulate_years(latitude: float, longitude: float, years: range, seed: int = 0) -> LongRecord:
    """Calendar years of the site's standard time. Clouds vary over hours, days and seasons."""
    random, offset = np.random.default_rng(seed), int(utc_offset(longitude))
    hours = np.arange(year_start(years.start), year_start(years.stop)) - offset
    sky = hourly_sky(hours, load_place(Sites((latitude,), (longitude,))))

    def noise(memory: float) -> np.ndarray:
        """Of unit variance, and correlated over `memory` hours."""
        kept = np.exp(-1 / memory)
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(hours.size))

    def light(clearness: np.ndarray, gain: np.ndarray | float) -> Columns:
        ghi = ((0.12 + 0.9 * expit(clearness)) * gain)[:, None].astype(np.float32) * sky.ghi_clear
        return {"ghi": ghi[:, 0], "dni": split_ghi(ghi, sky)[0][:, 0]}

    summer = -np.sign(latitude) * np.cos(2 * np.pi * (hours / _HOURS_IN_A_YEAR - 0.03))
    clearness = 1.8 + 0.7 * summer + 1.3 * noise(2) + 1.8 * noise(30) + 0.5 * noise(2000)
    afternoon = np.cos(2 * np.pi * (hours + offset - 15) / 24)
    weather = {
        "temp_air": 11 + 13 * summer + 6 * afternoon + 3.5 * noise(70),
        "wind_speed": np.hypot(1.5 + 0.6 * afternoon + 1.8 * noise(12), 1.8 * noise(12)),
    }
    estimate = light(0.9 * clearness + 0.3 + 0.6 * noise(1), 1.04 + 0.03 * summer)
    return LongRecord(hours, light(clearness, 1), estimate, weather)
