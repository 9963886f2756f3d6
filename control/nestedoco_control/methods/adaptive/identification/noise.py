"""What the model leaves unexplained, as variance components with heavy tails.

Each variance moves to where the likelihood is stationary in it, by MacKay's update (1992). Each sample also has a
scale of its own, which makes the noise Student's t (Lange, Little and Taylor, 1989): a spike then bends nothing.
"""

from typing import NamedTuple

import numpy as np

from nestedoco_control.methods.adaptive.identification.filter import Data, Smoothed
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Units
from nestedoco_control.methods.adaptive.identification.regression import FREEDOM, RESOLUTION, SIGNIFICANCE, SMALL
from nestedoco_control.modelling.outputs import hidden_size


def _updated(variance: np.ndarray, squared: np.ndarray, information: np.ndarray, unit: np.ndarray) -> np.ndarray:
    ratio = np.divide(squared, information, out=np.ones_like(squared), where=information > 0)
    return np.maximum(variance * ratio, (RESOLUTION * unit) ** 2)


def _scales(usual: np.ndarray, before: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Given each sample's usual variance, and the variance that the smoother took for it."""
    return np.maximum((FREEDOM + (before * score) ** 2 / usual) / (FREEDOM + np.clip(before * information, 0, 1)), 1)


class Noise(NamedTuple):
    """Variances for each state or sensor, and the scales of their samples. Of two rows, the first is the start's."""

    repeating: np.ndarray  # (2, dx), the same in every trial
    random: np.ndarray  # (2, dx)
    distant: np.ndarray  # (dx,), for each unit of squared distance: how far a repeating error holds
    sensor: np.ndarray
    repeating_scales: np.ndarray  # (T + 1, dx)
    random_scales: np.ndarray  # (T + 1, dx, K)
    sensor_scales: np.ndarray  # (T + 1, K, dy)
    distances: np.ndarray  # (T + 1, 1, K), of each step from the best trial's

    @classmethod
    def first(cls, model: LatentModel, data: Data, distances: np.ndarray) -> "Noise":
        """Much noise in the sensors, and little in the process. Until trials tell, most of that repeats."""
        units, hidden, (steps, trials, dy) = model.units, hidden_size(model.problem), data.measurements.shape
        moves = np.median(np.diff(data.measurements, axis=0)[data.seen[1:]] ** 2, axis=0)
        process, sensor = np.tile((SMALL * units.change) ** 2, (2, 1)), moves + (SMALL**2 * units.output) ** 2
        random = SMALL * process
        if hidden:  # the outputs are states, and their noise is the sensors'
            bends = np.diff(data.measurements, 2, axis=0, prepend=data.measurements[:1])[data.seen[1:]]
            random[:, hidden:] += np.median(bends**2, axis=0) / 3  # which is about the variance of white noise
            # Where trials can be compared, their differences lead the fit, since those are free of what repeats.
            process[:, hidden:] += units.output**2 * (1 if data.seen[0].sum() > 1 else SMALL**2)
            process[:, :hidden] = random[:, :hidden] = (RESOLUTION * units.change[:hidden]) ** 2
            sensor = (RESOLUTION * units.output) ** 2
        scales = (
            np.ones((steps, len(process.T))),
            np.ones((steps, len(process.T), trials)),
            np.ones((steps, trials, dy)),
        )
        return cls(process, random, random[1] / SMALL, sensor, *scales, distances[:, None])

    def by_step(self, variances: np.ndarray) -> np.ndarray:
        return variances[np.minimum(np.arange(len(self.distances)), 1)]

    @property
    def shared(self) -> np.ndarray:
        return self.by_step(self.repeating) * self.repeating_scales

    @property
    def usual(self) -> np.ndarray:
        """Of each trial's own process noise, before its scales."""
        return self.by_step(self.random)[..., None] + (self.distant * self.repeating_scales)[..., None] * self.distances

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        own = (self.usual * self.random_scales)[..., None] * np.eye(self.distances.shape[-1])
        return self.shared[..., None, None] + own, self.sensor * self.sensor_scales

    def updated(self, smoothed: Smoothed, seen: np.ndarray, units: Units) -> "Noise":
        own = smoothed.process_score, np.diagonal(smoothed.process_information, axis1=2, axis2=3)
        shared = smoothed.process_score.sum(axis=2), smoothed.process_information.sum(axis=(2, 3))
        sensor = smoothed.sensor_score, smoothed.sensor_information * seen[..., None]

        def process(variance: np.ndarray, scales: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
            sums = (np.atleast_3d(scales * part).sum(axis=2) for part in (score**2, information))
            squared, total = (np.stack([part[0], part[1:].sum(axis=0)]) for part in sums)
            return _updated(variance, squared, total, units.change)

        squared, total = (np.sum(self.sensor_scales * part, axis=(0, 1)) for part in (sensor[0] ** 2, sensor[1]))
        far = self.random_scales * self.repeating_scales[..., None] * self.distances
        # The mean of a few gusts is never zero, so what repeats must stand out from it, once trials can be compared.
        wanted = shared[0], shared[1] * min(seen[0].sum(), SIGNIFICANCE)
        new = self._replace(
            repeating=process(self.repeating, self.repeating_scales, *wanted),
            random=process(self.random, self.random_scales, *own),
            distant=process(self.distant, far, *own)[1],
            sensor=_updated(self.sensor, squared, total, units.output),
        )
        return new._replace(
            repeating_scales=_scales(new.by_step(new.repeating), self.shared, *shared),
            random_scales=_scales(new.usual, self.usual * self.random_scales, *own),
            sensor_scales=_scales(new.sensor, self.sensor * self.sensor_scales, *sensor),
        )

    def stationary(self) -> "Noise":
        """The same at every step."""
        scales = {name: np.ones_like(getattr(self, name)) for name in self._fields if name.endswith("scales")}
        return self._replace(distant=0 * self.distant, **scales)

    def in_sensors(self) -> "Noise":
        """With all but no process noise, as in an output-error model."""
        least = np.minimum(self.random, self.repeating) * RESOLUTION
        return self.stationary()._replace(repeating=least, random=least)
