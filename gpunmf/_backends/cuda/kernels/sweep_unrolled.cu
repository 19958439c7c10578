// Coordinate descent with all its repeats, and the extrapolation, for a row held in registers.
#include "tiles.cuh"

// `controls` holds each restart's sweep count and momentum.
template <typename T, int K>
KERNEL sweep_unrolled(const T* F, const T* cross, const T* previous, const double* controls, int extrapolate,
                      int columns, int fixed, T l1, T upper, T tiny, const double* grams, const T* padded,
                      const double* anchors, int anchored, T* updated, T* extrapolated, long long n, int k,
                      double* partial, int* tickets, double* sums) {
    using Rows = Tile<T, K>;
    __shared__ Rows tile;
    __shared__ T inverses[K];
    __shared__ double table[(MAX_SWEEPS + 1) * WARPS];
    const SharedGram<T, K>& G = padded_gram<T, K>(grams, padded, k);
    if (int j = threadIdx.x; j < K) inverses[j] = j < fixed || G.diagonal[j] <= tiny ? T(0) : 1 / G.diagonal[j];
    Tally<WARPS> tally(table, columns);
    int sweeps = small(controls[2 * blockIdx.y]);
    T momentum = T(controls[2 * blockIdx.y + 1]), anchor = anchored ? T(anchors[blockIdx.y]) : T(0);

    for (long long top = (long long)blockIdx.x * Rows::ROWS; top < n; top += (long long)gridDim.x * Rows::ROWS) {
        long long at = (blockIdx.y * n + top) * k;
        int rows = Rows::rows_from(top, n);
        typename Rows::Row f, c;
        tile.load(F + at, rows, k, f);
        tile.load(cross + at, rows, k, c);
        UNROLL for (int s = 0; s < Rows::OWN; s++) c[s] += anchor * f[s] - l1;

        for (int sweep = 0; sweep < sweeps; sweep++) {
            T change = 0;
            UNROLL for (int j = 0; j < K; j++) {
                if (j % 4 == 0) {
                    forget_shared_memory();
                    if (j >= k) break;  // the padding within four columns is held at 0
                }
                T others = Rows::times(G.off_diagonal[j], f), held = f[Rows::slot(j)];
                T best = inverses[j] == 0 ? held : (c[Rows::slot(j)] - others) * inverses[j];
                T x = Rows::lane() == Rows::owner(j) ? at_most(at_least(best, T(0)), upper) : held;
                change += G.diagonal[j] * (x - held) * (x - held);
                f[Rows::slot(j)] = x;
            }
            tally.add(1 + sweep, over_lanes<32>(change));
        }

        T objective = 0;
        UNROLL for (int j = 0; j < K; j++) {
            if (j % 4 == 0) {
                forget_shared_memory();
                if (K > LARGEST_SHARED_GRAM && j >= k) break;
            }
            T x = f[Rows::slot(j)], pull = Rows::times(G.off_diagonal[j], f) + G.diagonal[j] * x;
            if (Rows::lane() == Rows::owner(j)) objective += x * (T(0.5) * pull - c[Rows::slot(j)]);
        }
        tally.add(0, over_lanes<32>(double(objective)));
        tile.store(f, rows, k, [&](T x, int offset) {
            updated[at + offset] = x;
            if (extrapolate) extrapolated[at + offset] = at_least(x + momentum * (x - previous[at + offset]), T(0));
        });
    }
    tally.finish(partial, tickets, sums);
}
