"""The geometry of one flight line: a line scanner that flies east or west beside the plot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .settings import FlightSettings

SPEED = 50.0
_FIRST_TIME, _TIME_BETWEEN_LINES = 300_000.0, 600.0


@dataclass(frozen=True)
class FlightLine:
    """Scan line i lies at x = (i + phase) * spacing, and its pulse j at the angle first_angle + j * angle_step."""

    number: int
    y: float
    z: float
    spacing: float
    phase: float
    scan_lines: int
    first_angle: float
    angle_step: float
    pulses_per_line: int

    @property
    def start_time(self) -> float:
        return _FIRST_TIME + self.number * _TIME_BETWEEN_LINES

    def pulses(self, lines: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Time, scanner position and unit direction of each pulse of these scan lines."""
        line, shot = np.divmod(
            np.arange(lines.start * self.pulses_per_line, lines.stop * self.pulses_per_line), self.pulses_per_line
        )
        x, angle = (line + self.phase) * self.spacing, self.first_angle + shot * self.angle_step
        # The mirror sweeps the plot in a small part of each turn.
        time = self.start_time + (x + 0.1 * self.spacing * shot / self.pulses_per_line) / SPEED
        return (
            time,
            np.c_[x, np.full(len(x), self.y), np.full(len(x), self.z)],
            np.c_[0 * x, np.sin(angle), -np.cos(angle)],
        )

    def trajectory(self) -> np.ndarray:
        """Rows of time, x, y and z, ten a second."""
        elapsed = np.arange(-2, self.scan_lines * self.spacing / SPEED + 2, 0.1)
        return np.c_[
            self.start_time + elapsed, SPEED * elapsed, np.full(len(elapsed), self.y), np.full(len(elapsed), self.z)
        ]


def plan_flight(settings: FlightSettings, size: float, tallest: float) -> list[FlightLine]:
    spacing, lines = np.sqrt(2 / settings.pulse_density), []
    for number, height in enumerate((settings.flying_height, settings.second_height or settings.flying_height)):
        y = size / 2 + (2 * number - 1) * height * np.tan(np.radians(settings.scan_angle))
        edges = np.arctan2(np.array([[0], [size]]) - y, [height, height - tallest])
        step = spacing * np.cos(np.radians(settings.scan_angle)) ** 2 / height
        lines.append(
            FlightLine(
                number,
                y,
                height,
                spacing,
                0.3 + 0.4 * number,
                int(size / spacing),
                edges.min(),
                step,
                int(np.ptp(edges) / step) + 1,
            )
        )
    return lines
