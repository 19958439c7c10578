"""Slow, literal versions of the papers' algorithms, which share no code with the library.

X is samples by features, so a paper's V is Xᵀ, its W is Hᵀ and its H is Wᵀ.
"""

import numpy as np


def hals_sweep(W, G, C):
    W = W.copy()
    for j in range(W.shape[1]):
        W[:, j] = np.maximum(0, W[:, j] - (W @ G[:, j] - C[:, j]) / G[j, j])
    return W


def extrapolated_hals(X, W, H, iterations):
    """Ang and Gillis with one sweep a half-step; returns the best pair."""
    beta, ceiling, last, found = 0.5, 1.0, np.inf, []
    W_y, H_y = W, H
    for t in range(iterations):
        W_new = hals_sweep(W_y, H_y @ H_y.T, X @ H_y.T)
        W_y = np.maximum(0, W_new + beta * (t > 0) * (W_new - W))
        H_new = hals_sweep(H_y.T, W_y.T @ W_y, X.T @ W_y).T
        H_y = np.maximum(0, H_new + beta * (t > 0) * (H_new - H))
        W, H, error = W_new, H_new, np.linalg.norm(X - W_y @ H_new)
        if error > last:
            H_y, beta, ceiling = H, beta / 1.5, beta
        else:
            beta, ceiling = min(ceiling, 1.05 * beta), min(1.0, 1.01 * ceiling)
        last = error
        found.append((error, W_y, H))
    return min(found, key=lambda item: item[0])[1:]


def repeated_sweeps(W, G, C, count, cap):
    """Gillis and Glineur; also the count for next time: where the change fell to a tenth."""
    changes = []
    for _ in range(count):
        W, old = hals_sweep(W, G, C), W
        changes.append(np.sqrt((np.diag(G) * (W - old) ** 2).sum()))
    enough = [i + 1 for i, change in enumerate(changes) if change <= 0.1 * changes[0]]
    return W, min(cap, enough[0] if enough else int(np.ceil(1.5 * count)))


def default_hals(X, W, H, iterations):
    """Both accelerations, on a dense X. Returns each error, the best product, and sweep counts."""
    (n, m), k = X.shape, W.shape[1]
    budget = n * m / (k + 8) + 2 * (n + m)  # rows that half of an iteration's other work sweeps
    caps = [min(32, 1 + int(budget / rows)) for rows in (n, m)]
    counts, used = [2, 2], []
    beta, ceiling, last, found = 0.5, 1.0, np.inf, []
    W_y, H_y = W, H
    for t in range(iterations):
        used.append(tuple(counts))
        W_new, counts[0] = repeated_sweeps(W_y, H_y @ H_y.T, X @ H_y.T, counts[0], caps[0])
        W_y = np.maximum(0, W_new + beta * (t > 0) * (W_new - W))
        H_new, counts[1] = repeated_sweeps(H_y.T, W_y.T @ W_y, X.T @ W_y, counts[1], caps[1])
        H_y = np.maximum(0, H_new.T + beta * (t > 0) * (H_new.T - H))
        W, H = W_new, H_new.T
        error = np.linalg.norm(X - W_y @ H)
        if error > last:
            H_y, beta, ceiling = H, beta / 1.5, beta
        else:
            beta, ceiling = min(ceiling, 1.05 * beta), min(1.0, 1.01 * ceiling)
        last = error
        found.append((error, W_y @ H))
    return [error for error, _ in found], min(found, key=lambda item: item[0])[1], used


def unit_components(W, H):
    lengths = np.linalg.norm(H, axis=1)
    return W * lengths, H / lengths[:, None]


def inom(X, W, H, iterations):
    W, H = unit_components(W, H)
    for _ in range(iterations):
        mu = (2 * H @ H.T).sum(axis=1).max()
        W = np.maximum(0, W + (2 * X @ H.T - 2 * W @ H @ H.T) / mu)
        nu = (2 * W.T @ W).sum(axis=1).max()
        H = np.maximum(0, H + (2 * W.T @ X - 2 * W.T @ W @ H) / nu)
        W, H = unit_components(W, H)
    return W, H


def parinom(X, W, H, iterations):
    for _ in range(iterations):
        W, H = unit_components(
            ((X @ H.T) * W**4 / (W @ H @ H.T)) ** 0.25, ((W.T @ X) * H**4 / (W.T @ W @ H)) ** 0.25
        )
    return W, H


def acc_parinom(X, W, H, iterations, backtracks=4):
    pair = unit_components(W, H)
    for _ in range(iterations):
        once = parinom(X, *pair, 1)
        twice = parinom(X, *once, 1)
        r = [b - a for a, b in zip(pair, once, strict=True)]
        v = [c - b - d for b, c, d in zip(once, twice, r, strict=True)]
        alpha = [-np.linalg.norm(a) / np.linalg.norm(b) for a, b in zip(r, v, strict=True)]
        for _ in range(backtracks + 1):
            trial = [
                np.maximum(
                    F - 2 * alpha[i] * r[i] + alpha[i] ** 2 * v[i], 1e-6 * np.sqrt((F**2).mean())
                )
                for i, F in enumerate(pair)
            ]
            if np.linalg.norm(X - trial[0] @ trial[1]) <= np.linalg.norm(X - pair[0] @ pair[1]):
                break
            alpha = [(a - 1) / 2 for a in alpha]
        else:
            trial = twice
        pair = unit_components(*trial)
    return pair


def projected(F, gradient):
    return np.where(F > 0, gradient, np.minimum(gradient, 0))


def optimal_gradient(F, gradient, L, tolerance, most):
    """Guan et al., Algorithm 1; also gives its number of steps."""
    Y, alpha = F, 1.0
    for step in range(1, most + 1):
        new = np.maximum(0, Y - gradient(Y) / L)
        following = (1 + np.sqrt(4 * alpha**2 + 1)) / 2
        F, Y, alpha = new, new + (alpha - 1) / following * (new - F), following
        if np.linalg.norm(projected(F, gradient(F))) <= tolerance:
            return F, step
    return F, most


def nenmf(X, W, H, iterations, most, laplacian=None):
    """Algorithm 2, with each row stopping at its share of the tolerance."""
    pull = 0 if laplacian is None else laplacian @ W
    first = [projected(W, (W @ H - X) @ H.T + pull), projected(H, W.T @ (W @ H - X))]
    tolerances = [1e-3 * np.sqrt(sum((g**2).sum() for g in first))] * 2

    def solve(side, F, other, data):
        G, C = other @ other.T, data @ other.T
        L, share = np.linalg.norm(G, 2), tolerances[side] / np.sqrt(len(F))
        if side == 0 and laplacian is not None:
            L += 2 * laplacian.diagonal().max()
            return optimal_gradient(F, lambda Y: Y @ G - C + laplacian @ Y, L, -1, 20)[0]
        rows = [
            optimal_gradient(f, lambda y, c=c: y @ G - c, L, share, most)
            for f, c in zip(F, C, strict=True)
        ]
        if max(steps for _, steps in rows) <= 10:
            tolerances[side] *= 0.1
        return np.array([f for f, _ in rows])

    for _ in range(iterations):
        W = solve(0, W, H, X)
        H = solve(1, H.T, W.T, X.T).T
    return W, H


def sanls(X, W, H, iterations, sketch, method, d, seed):
    """Qian et al., with the sketch matrix built outright."""

    def half(M, U, V, rng, t):
        n = M.shape[1]
        if sketch == "gaussian":
            S = (rng.standard_normal((n, d), np.float32) / np.float32(np.sqrt(d))).astype(float)
        else:
            S = np.eye(n)[:, rng.choice(n, d, replace=False)] * np.sqrt(n / d)
        A, B = M @ S, V.T @ S
        mu = 0.01 * (t if t <= 200 else 200 * (t / 200) ** 0.55) * np.diag(V.T @ V).mean()
        if method == "gradient":
            return np.maximum(0, U - (U @ B - A) @ B.T / (np.linalg.norm(B @ B.T, 2) + mu))
        new = U.copy()
        for j in range(U.shape[1]):
            rest = A - np.delete(new, j, 1) @ np.delete(B, j, 0)
            new[:, j] = np.maximum(0, (mu * U[:, j] + rest @ B[j]) / (B[j] @ B[j] + mu))
        return new

    V = H.T
    for t in range(1, iterations + 1):
        rng = np.random.default_rng([seed, t])
        W = half(X, W, V, rng, t)
        V = half(X.T, V, W, rng, t)
    return W, V.T


def masked_cd(X, observed, W, H, iterations):
    def half(F, other, data, known):
        rows = zip(F, data, known, strict=True)
        return np.vstack(
            [hals_sweep(f[None], other[o].T @ other[o], x[None, o] @ other[o]) for f, x, o in rows]
        )

    for _ in range(iterations):
        W = half(W, H.T, X, observed)
        H = half(H.T, W, X.T, observed.T).T
    return W, H


def masked_kl(X, observed, W, H, iterations):
    for _ in range(iterations):
        W = W * ((observed * X / (W @ H)) @ H.T) / (observed @ H.T)
        H = H * (W.T @ (observed * X / (W @ H))) / (W.T @ observed)
    return W, H


def real_root(coefficients):
    roots = np.roots(coefficients)
    return roots[np.argmin(abs(roots.imag))].real


def sbsum_sweep(M, X, order, alpha=0.0):
    """Shi et al., equations (5) to (12), with nothing carried between entries."""
    X = X.copy()
    for i in order:
        for j in range(X.shape[1]):
            a, b = 4, 12 * X[i, j]
            c = 4 * ((X @ X.T)[i, i] - M[i, i] + (X.T @ X)[j, j] + X[i, j] ** 2)
            d = 4 * ((X @ X.T - M) @ X)[i, j] + alpha
            X[i, j] = max(0, X[i, j] + real_root([a, b, max(c, b * b / (3 * a)), d]))
    return X


def vbsum_sweep(M, X, order, alpha=0.0, repeats=10):
    """Table II."""
    X = X.copy()
    for i in order:
        others = np.delete(X, i, 0)
        P, q = others.T @ others, others.T @ np.delete(M[i], i) - alpha / 4
        S = max(P.sum(axis=1).max() - M[i, i], 0)
        for _ in range(repeats):
            b = np.maximum(q + (S + M[i, i]) * X[i] - P @ X[i], 0)
            X[i] = (
                real_root([1, 0, S, -np.linalg.norm(b)]) * b / np.linalg.norm(b) if b.any() else 0
            )
    return X


def splitting(pairs, Y, tau, before):
    """Lu et al., equations (6), with the paper's schedule; `before` gives the first β."""
    X, dual, (n, k) = Y, np.zeros_like(Y), Y.shape
    rho, misfit = n * tau, np.linalg.norm(Y @ Y.T - before) ** 2
    for Z1, Z2 in pairs:
        beta = 8 / rho * misfit
        A, D = X.T @ X + (rho + beta) * np.eye(k), Z1 @ X + rho * X + dual + beta * Y
        for _ in range(500):
            Y = np.clip(Y - (Y @ A - D) / np.linalg.norm(A, 2), 0, tau)
        X = (Z2 @ Y - dual + rho * Y) @ np.linalg.inv(Y.T @ Y + rho * np.eye(k))
        dual, misfit = dual + rho * (X - Y), np.linalg.norm(X @ Y.T - Z2) ** 2
        rho = min(rho / (1 - 1e-3 / rho), 8.1 * n * k * tau**2)
    return Y
