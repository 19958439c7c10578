"""The papers' algorithms as printed, with only misprints corrected and no constant of ours.

Names are each paper's own. Nothing here is shared with the library or with `literal`.
"""

import numpy as np


def nenmf(V, W, H, iterations):
    """Guan et al., Algorithms 1 and 2, for V ≈ W H."""

    def projected_norm(F, gradient):
        return np.linalg.norm(np.where(F > 0, gradient, np.minimum(gradient, 0)))

    def ogm(V, W, H, epsilon):
        Y, alpha, L, k = H, 1, np.linalg.norm(W.T @ W, 2), 0
        while k == 0 or projected_norm(H, W.T @ (W @ H - V)) > epsilon:
            H, previous = np.maximum(Y - W.T @ (W @ Y - V) / L, 0), H
            following = (1 + np.sqrt(4 * alpha**2 + 1)) / 2
            Y, alpha, k = H + (alpha - 1) / following * (H - previous), following, k + 1
        return H, 0.1 * epsilon if k <= 10 else epsilon

    R = W @ H - V
    epsilon_H = epsilon_W = 1e-3 * np.hypot(projected_norm(H, W.T @ R), projected_norm(W, R @ H.T))
    for _ in range(iterations):
        H, epsilon_H = ogm(V, W, H, epsilon_H)
        transposed, epsilon_W = ogm(V.T, H.T, W.T, epsilon_W)
        W = transposed.T
    return W, H


def acc_parinom(V, W, H, iterations):
    """Jyothi et al., Table 4. Normalising W rescales H, without which it would not descend."""

    def normalised(W, H):
        lengths = np.linalg.norm(W, axis=0)
        return W / lengths, H * lengths[:, None]

    def step(W, H):
        return normalised(
            (V @ H.T * W**4 / (W @ H @ H.T)) ** 0.25, (W.T @ V * H**4 / (W.T @ W @ H)) ** 0.25
        )

    W, H = normalised(W, H)
    for _ in range(iterations):
        W1, H1 = step(W, H)
        W2, H2 = step(W1, H1)
        r_w, r_h = W1 - W, H1 - H
        v_w, v_h = W2 - W1 - r_w, H2 - H1 - r_h
        a_w, a_h = (-np.linalg.norm(r) / np.linalg.norm(v) for r, v in ((r_w, v_w), (r_h, v_h)))
        while True:
            new_W = np.maximum(0, W - 2 * a_w * r_w + a_w**2 * v_w)
            new_H = np.maximum(0, H - 2 * a_h * r_h + a_h**2 * v_h)
            if np.linalg.norm(V - new_W @ new_H) <= np.linalg.norm(V - W @ H):
                break
            a_w, a_h = (a_w - 1) / 2, (a_h - 1) / 2
        W, H = normalised(new_W, new_H)
    return W, H


def sanls(M, U, V, sketches, mu=None, eta=None):
    """Qian et al., Algorithm 2, for M ≈ U Vᵀ: with Algorithm 3 given μ, or equation (12) given η.

    The V step uses the new U.
    """

    def update(U, A, B, t):
        if eta is not None:
            return np.maximum(U - 2 * eta(t) * (U @ B @ B.T - A @ B.T), 0)
        U = U.copy()
        for j in range(len(B)):
            T = mu(t) * U[:, j] + A @ B[j]
            T -= sum((B[other] @ B[j]) * U[:, other] for other in range(len(B)) if other != j)
            U[:, j] = np.maximum(T / (B[j] @ B[j] + mu(t)), 0)
        return U

    for t, (S, S_prime) in enumerate(sketches, 1):
        U = update(U, M @ S, V.T @ S, t)
        V = update(V, M.T @ S_prime, U.T @ S_prime, t)
    return U, V


def _real_root(*coefficients):
    roots = np.roots(coefficients)
    return roots[np.argmin(abs(roots.imag))].real


def sbsum(M, X, entries):
    """Shi et al., equations (5) to (12), for these (i, j) one after another."""
    X = X.copy()
    for i, j in entries:
        b, R = 12 * X[i, j], X @ X.T - M
        c = 4 * (R[i, i] + X[:, j] @ X[:, j] + X[i, j] ** 2)
        X[i, j] = max(0, X[i, j] + _real_root(4, b, max(c, b * b / 12), 4 * R[i] @ X[:, j]))
    return X


def vbsum_row(M, X, i, repeats):
    """Shi et al., Table II: the new row i."""
    x, others = X[i], np.delete(X, i, 0)
    P, q = others.T @ others, np.delete(M[i], i) @ others
    S = P.sum(axis=1).max() - M[i, i]
    for _ in range(repeats):
        b = np.maximum(q + S * x - (P @ x - M[i, i] * x), 0)
        x = _real_root(1, 0, S, -np.linalg.norm(b)) * b / np.linalg.norm(b) if b.any() else b
    return x


def parallel_bsum(X, subsets, gamma, solve_row):
    """Shi et al., equation (38), with rows as the blocks."""
    X = X.copy()
    for rows in subsets:
        X[rows] += gamma * (np.array([solve_row(X, i) for i in rows]) - X[rows])
    return X
