"""The stated objectives and their optimality conditions, in plain NumPy."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy


def _gain(F, slope, curvature):
    """What each entry of F could lower the objective by on its own, within F ≥ 0, added up."""
    step = np.maximum(-slope / np.where(curvature > 0, curvature, np.inf), -F)
    return -(slope * step + curvature * step**2 / 2).sum()


@dataclass
class Objective:
    """X is 0 where the weights are. The ridges on W and H are as the objective has them."""

    X: np.ndarray
    weights: np.ndarray
    beta: float
    ridges: tuple[float, float]
    laplacian: np.ndarray

    def loss(self, P):
        seen = self.weights > 0
        x, p, beta = self.X[seen], np.broadcast_to(P, self.X.shape)[seen], self.beta
        if beta == 2:
            return self.weights[seen] @ (x - p) ** 2 / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            if beta == 1:
                return self.weights[seen] @ (xlogy(x, x) - xlogy(x, p) - x + p)
            mixed = np.where(x > 0, x * p ** (beta - 1), 0)
        return (
            self.weights[seen] @ (x**beta + (beta - 1) * p**beta - beta * mixed) / (beta**2 - beta)
        )

    def __call__(self, W, H):
        ridges = self.ridges[0] * (W**2).sum() + self.ridges[1] * (H**2).sum()
        return self.loss(W @ H) + (ridges + np.vdot(W, self.laplacian @ W)) / 2

    @property
    def whole(self):
        """The size of X in the loss's units."""
        return (self.weights * abs(self.X) ** self.beta).sum() / 2

    @property
    def negligible(self):
        """A small part of X or, on an offset, of what the means of rows and columns leave."""
        weighted = self.weights * self.X
        rows, columns = (weighted.sum(i) / np.maximum(self.weights.sum(i), 1e-300) for i in (1, 0))
        left = self.loss(abs(np.outer(rows, columns) * self.weights.sum() / weighted.sum()))
        return 1e-5 * min(self.whole, 1000 * left)

    def _derivatives(self, W, H):
        P = W @ H
        least = 1e-9 * abs(self.X[self.X != 0]).min()
        curvature = self.weights * np.maximum(P, least) ** (self.beta - 2)
        return curvature * (P - self.X), curvature

    def gain_in_W(self, W, H, summing_to_one):
        slope, curvature = self._derivatives(W, H)
        pull = slope @ H.T + self.ridges[0] * W + self.laplacian @ W
        if not summing_to_one:
            own = self.ridges[0] + self.laplacian.diagonal()[:, None]
            return _gain(W, pull, curvature @ H.T**2 + own)
        return sum(  # of moving some of each component to the j-th
            _gain(
                W,
                np.maximum(pull - pull[:, [j]], 0),
                curvature @ (H - h).T ** 2 + 2 * self.ridges[0],
            )
            for j, h in enumerate(H)
        )

    def gain_in_H(self, W, H, known):
        slope, curvature = self._derivatives(W, H)
        W, H = W[:, known:], H[known:]
        return _gain(H, W.T @ slope + self.ridges[1] * H, W.T**2 @ curvature + self.ridges[1])


def symmetric_objective(M, E, alpha):
    return ((M - E @ E.T) ** 2).sum() + alpha * E.sum()


def symmetric_gain(M, E, alpha):
    excess = E @ E.T - M
    curvature = (E**2).sum(axis=0) + E**2 + np.maximum(excess.diagonal(), 0)[:, None]
    return _gain(E, 4 * excess @ E + alpha, 4 * curvature)
