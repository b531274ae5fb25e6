"""First labels for regimes that own regions of the inputs: the best cuts along a direction, by least squares."""

from typing import NamedTuple, Self

import numpy as np

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy
from jlm.data import StandardizedData
from jlm.epochs import Costs, Rows, counted_among

PLACES = 64  # at which a cut is tried
_TURNS = 4  # between the cuts and their direction


class Cut(NamedTuple):
    fall: float  # in the sum of squares, from that of one plane
    labels: Ints  # (n,) ascending along the direction


class Design(NamedTuple):
    """Some rows of one data set, with the measured inputs taken as exact."""

    terms: Floats  # (n, T) the inputs, and ones for an intercept
    outputs: Floats  # (n, Ny) in units of their noise
    inputs: Floats  # (n, Nd)

    @classmethod
    def of(cls, data: StandardizedData, rows: np.ndarray | slice = slice(None)) -> Self:
        n_inputs, z = data.n_inputs, to_numpy(data.samples.z[0])[:, rows]
        noise = to_numpy(data.noise_shape[0, n_inputs:, None])
        outputs = z[n_inputs:-1] / np.sqrt(np.where(noise > 0, noise, 1.0))
        return cls(np.vstack([z[:n_inputs], z[-1:][: data.intercept]]).T, outputs.T, z[:n_inputs].T)

    def _plane(self, rows: np.ndarray | slice) -> Floats:
        """(T, Ny)."""
        terms = self.terms[rows]
        return np.asarray(np.linalg.lstsq(terms.T @ terms, terms.T @ self.outputs[rows])[0], dtype=float)

    def residuals(self, rows: np.ndarray | slice = slice(None)) -> Floats:
        return self.outputs[rows] - self.terms[rows] @ self._plane(rows)

    def squares(self, rows: np.ndarray | slice = slice(None)) -> float:
        """What one plane leaves of some rows."""
        return float(np.square(self.residuals(rows)).sum())

    def squares_within(self, labels: Ints) -> float:
        """What a plane for each label leaves."""
        return sum(self.squares(labels == k) for k in np.unique(labels))

    def whitened(self) -> Floats:
        """(n, Nd) inputs of mean 0 and unit covariance."""
        return np.linalg.svd(self.inputs - self.inputs.mean(0), full_matrices=False)[0] * np.sqrt(len(self.inputs))

    def bends(self) -> Floats:
        """(Nd, n) positions along which one plane's residuals curve, from the least, as at a kink (Li 1992)."""
        white = self.whitened()
        curvature = np.einsum("ni,na,nb->iab", self.residuals(), white, white)
        return (white @ np.linalg.eigh((curvature @ curvature).sum(0))[1]).T

    def rise(self) -> Floats:
        """(n,) the position along which one plane rises most, as stairs do across their borders."""
        white = self.whitened()
        return white @ np.linalg.svd(white.T @ self.outputs)[0][:, 0]

    def _normals(self, labels: Ints) -> list[Floats]:
        """(n,) positions across the borders: where the planes differ most, as at a kink, and where the labels do."""
        members = labels[:, None] == np.unique(labels)
        shares, white = members.mean(0), self.whitened()
        slopes = np.array([self._plane(own)[: self.inputs.shape[1]].T for own in members.T])
        gaps = (slopes - np.tensordot(shares, slopes, 1)) * np.sqrt(shares)[:, None, None]
        return [self.inputs @ np.linalg.svd(np.vstack(gaps))[2][0], white @ np.linalg.svd(members.T @ white)[2][0]]

    def cut(self, position: Floats, n_cuts: int, min_rows: int, n_places: int = PLACES) -> Cut | None:
        """The best along an (n,) `position`, if the rows allow so many."""
        order, n_places = np.argsort(position, kind="stable"), max(n_places, 4 * n_cuts)
        places = np.flatnonzero(np.diff(position[order]) > 0) + 1
        places = places[np.unique(np.linspace(0, len(places) - 1, min(n_places, len(places))).astype(int))]
        rows = Rows(np.hstack([self.terms, self.outputs])[order], self.terms.shape[1], self.outputs.shape[1])
        costs = Costs(rows, False, 0.0)
        edges = np.r_[0, counted_among(costs, places, n_cuts, min_rows), len(order)]
        if (np.diff(edges) < min_rows).any():
            return None
        labels = np.empty(len(order), dtype=np.int64)
        labels[order] = np.arange(n_cuts + 1).repeat(np.diff(edges))
        return Cut(float(costs(edges[:1], edges[-1:])[0] - costs(edges[:-1], edges[1:]).sum()), labels)

    def slabs(self, labels: Ints, n_regimes: int) -> Cut | None:
        """The best cut along any direction, which begins as one that parts these labels."""
        is_line, best = self.inputs.shape[1] == 1, None
        positions = [self.inputs[:, 0]] if is_line else [*self._normals(labels), self.bends()[-1], self.rise()]
        for _ in range(_TURNS):
            cuts = (self.cut(position, n_regimes - 1, 2 * self.terms.shape[1]) for position in positions)
            found = max(filter(None, cuts), key=lambda cut: cut.fall, default=None)
            if found is None or (best is not None and found.fall <= best.fall):
                break
            best, positions = found, [] if is_line else self._normals(found.labels)
        return best
