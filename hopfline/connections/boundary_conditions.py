"""The subspaces in which a connecting orbit starts and ends, in coordinates that vary smoothly with the equilibria."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopfline.connections.saddle import InvariantSubspace, SubspaceFrame
from hopfline.numerics.arrays import Complexes, Floats


class SaddleFrames(NamedTuple):
    """The coordinates of the source's and the target's subspace. For saddle-nodes, a unit left null vector of each."""

    source: SubspaceFrame
    target: SubspaceFrame
    fold_normals: list[Floats]


@dataclass(frozen=True, eq=False)
class SaddleSubspaces:
    """For saddle-nodes, `centers` has the subspace of each zero root. Without `anchor_frames` it defines its own."""

    source: InvariantSubspace
    target: InvariantSubspace
    centers: list[InvariantSubspace]
    anchor_frames: SaddleFrames | None

    @cached_property
    def frames(self) -> SaddleFrames:
        return self.anchor_frames or SaddleFrames(self.source.build_frame(), self.target.build_frame(), self._normals)

    @property
    def _normals(self) -> list[Floats]:
        normals = [center.vectors[1][0].real for center in self.centers]
        return [normal / np.linalg.norm(normal) for normal in normals]

    def measure_alignment(self) -> float:
        """Return the cosine of the largest angle between these subspaces and those of the frames."""
        source, target, normals = self.frames
        cosines = [abs(own @ other) for own, other in zip(self._normals, normals, strict=True)]
        return float(np.min([self.source.measure_alignment(source), self.target.measure_alignment(target), *cosines]))

    @cached_property
    def amplitude_matrix(self) -> Complexes:
        """Maps the coordinates of a departure to the amplitudes of the source's roots."""
        return np.linalg.inv(self.source.compute_coordinate_matrix(self.frames.source))

    def compute_history_basis(self, times: Floats) -> Floats:
        """Return the derivative (times, width, coordinates) of the deviation at `times` <= 0 by the departure."""
        return (self.source.evaluate(times) @ self.amplitude_matrix).real

    @cached_property
    def departure_basis(self) -> Floats:
        return self.compute_history_basis(np.zeros(1))[0]

    @cached_property
    def arrival_projection(self) -> tuple[Floats, Floats]:
        """Lags, and the weights (coordinates, lags, width) that give the unstable part of a history at the target."""
        lags, weights = self.target.projection
        return lags, np.einsum("cr,rqi->cqi", self.target.compute_coordinate_matrix(self.frames.target), weights).real
