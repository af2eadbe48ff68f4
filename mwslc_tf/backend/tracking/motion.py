"""One speaker's smoothed direction, and whether it drifts while they speak."""

from mwslc_tf.core.stft import FRAME_RATE

_DIRECTION_MEMORY = 12.0  # in summed peak heights: about half a second of clear speech
_ELEVATION_MEMORY = 60.0
_PAUSE_S = 0.8  # a change of direction across a longer pause is a shift of seat, not a walk
_STRETCH_S = 2.5
_LEAST_SPREAD_S = 0.5
_LEAST_SPEED_DEG_S = 1.2
_SPEED_MEMORY = 4  # stretches


def turn(from_deg: float, to_deg: float) -> float:
    """The shorter way between two azimuths, from -180 to 180 degrees."""
    return (to_deg - from_deg + 180.0) % 360.0 - 180.0


class Motion:
    """Fits a line to the azimuths of each stretch of speech. The slopes tell a walker from someone seated."""

    def __init__(self, azimuth_deg: float, elevation_deg: float) -> None:
        self.azimuth_deg, self.elevation_deg = azimuth_deg, elevation_deg  # the azimuth is not wrapped
        self._mass = 0.0
        self._stretch: list[tuple[float, float, float]] = []  # time, azimuth, weight
        self._speeds: list[float] = []

    @property
    def speed_deg_s(self) -> float:
        """The lower median of the latest stretches' speeds; 0 for someone who seems to sit."""
        speed = sorted(self._speeds)[(len(self._speeds) - 1) // 2] if self._speeds else 0.0
        return speed if speed >= _LEAST_SPEED_DEG_S else 0.0

    def add(self, frame: int, height: float, azimuth_deg: float, elevation_deg: float) -> None:
        """Take a peak."""
        time_s, step_deg = frame / FRAME_RATE, turn(self.azimuth_deg, azimuth_deg)
        if self._stretch and (time_s - self._stretch[-1][0] > _PAUSE_S or time_s - self._stretch[0][0] > _STRETCH_S):
            self._end_stretch()
        self._stretch.append((time_s, self.azimuth_deg + step_deg, height))
        self._mass += height
        self.azimuth_deg += step_deg * height / min(self._mass, _DIRECTION_MEMORY)
        self.elevation_deg += (elevation_deg - self.elevation_deg) * height / min(self._mass, _ELEVATION_MEMORY)

    def jump_to(self, other: "Motion") -> None:
        """Go on from where `other` is, and keep what is known of the speed."""
        self.azimuth_deg, self.elevation_deg, self._stretch = other.azimuth_deg, other.elevation_deg, other._stretch

    def _end_stretch(self) -> None:
        stretch, self._stretch = self._stretch, []
        total = sum(weight for _, _, weight in stretch)
        middle_s = sum(time_s * weight for time_s, _, weight in stretch) / total
        spread = sum((time_s - middle_s) ** 2 * weight for time_s, _, weight in stretch)
        if spread >= _LEAST_SPREAD_S**2 * total and total >= _DIRECTION_MEMORY:
            slope = sum((time_s - middle_s) * azimuth * weight for time_s, azimuth, weight in stretch) / spread
            self._speeds = [*self._speeds, abs(slope)][-_SPEED_MEMORY:]
