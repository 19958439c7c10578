// NeNMF's inner loop, as in nesterov.cu, for a row held in registers.
#include "tiles.cuh"

template <typename T, int K>
KERNEL nesterov_unrolled(const T* F, const double* grams, const T* cross, T l1, const double* bounds,
                         const double* tolerances, int steps, T* out, long long n, int k, double* partial,
                         int* tickets, double* sums) {
    using Rows = Tile<T, K>;
    __shared__ Rows tile;
    __shared__ SharedGram<T, K> G;
    G.load(grams, k);
    T rate = bounds[blockIdx.y] > 0 ? T(1 / bounds[blockIdx.y]) : T(0);
    T enough = T(tolerances[blockIdx.y]) * rate;
    int slow = 0;
    for (long long top = (long long)blockIdx.x * Rows::ROWS; top < n; top += (long long)gridDim.x * Rows::ROWS) {
        long long at = (blockIdx.y * n + top) * k;
        int rows = Rows::rows_from(top, n);
        typename Rows::Row f, c, last, move = {};
        tile.load(F + at, rows, k, f);
        tile.load(cross + at, rows, k, c);
        UNROLL for (int s = 0; s < Rows::OWN; s++) last[s] = f[s];
        T alpha = 1, momentum = 0;
        bool moving = Rows::row() < rows;
        for (int step = 0; step < steps; step++) {
            UNROLL for (int j = 0; j < K; j++) {
                if (j % 2 == 0) forget_shared_memory();
                if (j % 4 == 0 && j >= k) break;
                int s = Rows::slot(j);
                T pull = Rows::times(G.off_diagonal[j], f) + G.diagonal[j] * f[s];
                if (Rows::lane() == Rows::owner(j)) move[s] = rate * (pull - (c[s] - l1));
            }
            T norm = 0;
            UNROLL for (int s = 0; s < Rows::OWN; s++)
                if (f[s] > 0 || move[s] < 0) norm += move[s] * move[s];
            norm = over_lanes<Rows::LANES>(norm);
            moving = moving && (step == 0 || norm > enough * enough);
            if (!over_lanes<32>(small(moving))) break;
            if (step == NESTEROV_QUICK_STEPS && moving && Rows::lane() == 0) slow++;
            UNROLL for (int s = 0; s < Rows::OWN; s++) {
                T stepped = f[s] - move[s];
                if (moving) f[s] = at_least(stepped + momentum * (stepped - last[s]), T(0));
                last[s] = stepped;
            }
            T next = (1 + sqrt(4 * alpha * alpha + 1)) / 2;
            momentum = (alpha - 1) / next;
            alpha = next;
        }
        tile.store(f, rows, k, [&](T x, int offset) { out[at + offset] = x; });
    }
    finish_sum(slow, partial, tickets, sums);
}
