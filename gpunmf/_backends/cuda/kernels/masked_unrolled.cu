// The masked sweep for K up to 32. Lane j of a row's lanes holds entry j of the row, and line j of
// the row's own Gram matrix, in registers. The rows of `other` are padded to K.
#include "common.cuh"

template <typename T, typename I, typename P, int K>
KERNEL masked_unrolled(const T* F, const T* cross, const T* previous, const double* controls, int extrapolate,
                       int columns, int fixed, T l1, T upper, T tiny, const double* grams, T l2, T noise, const T* other,
                       long long m, const T* weights, const I* indices, const P* indptr, const T* complement,
                       T* updated, T* extrapolated, long long n, int k, double* partial, int* tickets, double* sums) {
    constexpr int LANES = power_of_two_from(K), ROWS = THREADS / LANES, PACK = Pack<T>::SIZE;
    __shared__ double table[(MAX_SWEEPS + 1) * WARPS];
    Tally<WARPS> tally(table, columns);
    const double* full = grams + (long long)blockIdx.y * k * k;
    int j = threadIdx.x % LANES, sweeps = small(controls[2 * blockIdx.y]);
    T momentum = T(controls[2 * blockIdx.y + 1]);

    for (long long top = (long long)blockIdx.x * ROWS; top < n; top += (long long)gridDim.x * ROWS) {
        j = __shfl_sync(WHOLE_WARP, j, j, LANES);  // unchanged, but its K comparisons cannot be hoisted to spill
        long long i = top + threadIdx.x / LANES;
        long long at = (blockIdx.y * n + i) * k + j;
        bool live = i < n && j < k;
        T G[K] = {}, f = 0, c = 0, pivot = 0, inverse = 0;
        if (live) {
            for (long long p = indptr[i], end = indptr[i + 1]; p < end; p++) {
                const T* h = other + (blockIdx.y * m + indices[p]) * K;
                T own = weights[p] * h[j];
                UNROLL for (int l = 0; l < K; l += PACK) {
                    Pack<T> pack = pack_at(h + l);
                    UNROLL for (int e = 0; e < PACK; e++) G[l + e] += own * pack.at[e];
                }
            }
            T whole = complement[i];
            UNROLL for (int l = 0; l < K; l++) {
                if (l < k && whole != 0) G[l] += whole * T(full[l * k + j]);
                pivot = l == j ? G[l] + l2 : pivot;
                G[l] = l == j ? T(0) : G[l];
            }
            inverse = pivot <= noise * whole * T(full[j * k + j]) + tiny ? T(0) : 1 / pivot;
            f = F[at];
            c = cross[at] - l1;
        }
        // A component that is dead in all rows is kept, to come back.
        bool moves = j >= fixed && j < k && full[j * k + j] + l2 > tiny;
        for (int sweep = 0; sweep < sweeps; sweep++) {
            T held = f;
            UNROLL for (int l = 0; l < K; l++) {
                if (l > K - 4 && l >= k) continue;
                T x = (c - over_lanes<LANES>(G[l] * f)) * inverse;  // G is symmetric
                if (l == j && moves) f = at_most(at_least(x, T(0)), upper);
            }
            tally.add(1 + sweep, over_lanes<32>(pivot * (f - held) * (f - held)));
        }
        T pull = pivot * f;
        UNROLL for (int l = 0; l < K; l++) pull += G[l] * __shfl_sync(WHOLE_WARP, f, l, LANES);
        tally.add(0, over_lanes<32>(double(f * (T(0.5) * pull - c))));
        if (live) updated[at] = f;
        if (live && extrapolate) extrapolated[at] = at_least(f + momentum * (f - previous[at]), T(0));
    }
    tally.finish(partial, tickets, sums);
}
