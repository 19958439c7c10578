// sBSUM's proposal for a block of rows, a thread to a row, so that every lane solves cubics.
// The arguments are those of `propose_rows` in symmetric.cu.
#include "tiles.cuh"
#include "cubic.cuh"

template <typename T, typename I, typename P, int K>
KERNEL bsum_unrolled(T* E, long long size, long long start, const double* grams, int gather, const T* data,
                     const I* indices, const P* indptr, const T* given, const T* diagonal, T l1, T* old, T* change,
                     long long n, int k, double* partial, int* tickets, double* sums) {
    using Rows = Tile<T, K, K * sizeof(T)>;
    __shared__ Rows tile;
    __shared__ SharedGram<T, K> G;
    G.load(grams, k);
    T* factor = E + blockIdx.y * size * k;
    double slope = 0, square = 0;

    for (long long top = (long long)blockIdx.x * THREADS; top < n; top += (long long)gridDim.x * THREADS) {
        long long at = (blockIdx.y * n + top) * k;
        int rows = Rows::rows_from(top, n);
        T* mine = factor + (start + top) * k;
        T x[K];
        tile.load(mine, rows, k, x);
        __syncthreads();
        tile.for_each(rows, k, [&](T& product, int offset) {
            T sum = gather ? T(0) : given[at + offset];
            long long i = top + offset / k;
            if (gather)
                for (long long p = indptr[i], end = indptr[i + 1]; p < end; p++)
                    sum += data[p] * factor[(long long)indices[p] * k + offset % k];
            product = sum;
        });
        __syncthreads();

        // The thread's line of the tile goes from M E, to minus a quarter of the gradient, to the
        // change. The solves then need no row in registers, so a long one does not spill.
        T* line = tile.entries[threadIdx.x];
        bool live = small(threadIdx.x) < rows;
        T own = live ? diagonal[top + threadIdx.x] : T(0), norm = 0, gain = 0, moved = 0;
        UNROLL for (int j = 0; j < K; j++) {
            if (j % 8 == 0) forget_shared_memory();
            if (live && j < k) line[j] -= l1 / 4 + G.diagonal[j] * x[j];
            norm += x[j] * x[j];
        }
        _Pragma("unroll 1") for (int j = 0; live && j < k; j++) {
            T pull = 0;
            UNROLL for (int l = 0; l < K; l += Rows::PACK) {
                Pack<T> pack = pack_at(G.off_diagonal[j] + l);
                UNROLL for (int e = 0; e < Rows::PACK; e++) pull += pack.at[e] * x[l + e];
            }
            line[j] -= pull;
        }
        T inner = norm;  // of the old row with the present one
        _Pragma("unroll 1") for (int j = 0; live && j < k; j++) {
            T held = mine[threadIdx.x * k + j], pull = 0;
            _Pragma("unroll 4") for (int l = 0; l < j; l++) pull += G.off_diagonal[j][l] * line[l];
            norm -= held * held;
            inner -= held * held;
            T p = G.diagonal[j] - held * held + norm - own;
            T q = line[j] - pull + (G.diagonal[j] - own + inner) * held;
            T solved = root(at_least(p, T(0)), q - at_most(p, T(0)) * held), step = solved - held;
            gain -= 4 * line[j] * step;
            moved += step * step;
            norm += solved * solved;
            inner += held * solved;
            line[j] = step;
        }
        slope += gain;
        square += own * moved;
        __syncthreads();
        tile.for_each(rows, k, [&](T step, int offset) {
            old[at + offset] = mine[offset];
            change[at + offset] = step;
            mine[offset] += step;
        });
    }
    finish_proposal(slope, square, partial, tickets, sums);
}
