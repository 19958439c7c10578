// Coordinate descent with all its repeats, and the extrapolation, in one launch, for any k.
#include "groups.cuh"

template <typename T>
struct Rule {
    int sweeps, fixed;
    T l1, upper, tiny, momentum, anchor;
    bool extrapolate;
    // For a masked sweep, the Gram matrix of all entries. A dead pivot zeroes its coordinate only if the
    // component is alive in that: one that is dead in all rows is kept, to come back.
    const double* full;
    __device__ bool keeps(int j, int k) const { return !full || full[(long long)j * k + j] <= tiny; }
};

// All pointers are to this row.
template <typename T, typename Matrix>
INLINE void descend(Matrix G, int k, Rule<T> rule, Workspace<T> work, Tally<GROUPS> tally,
                                        const T* F, const T* cross, const T* previous, T* updated, T* extrapolated) {
    Owned<T> f = work[0], c = work[1];
    for (int l = lane(); l < k; l += WIDTH) {
        f[l] = F[l];
        c[l] = cross[l] + rule.anchor * f[l] - rule.l1;
    }
    for (int s = 0; s < rule.sweeps; s++) {
        T change = 0;
        for (int j = rule.fixed; j < k; j++) {
            T others = row_times(G, j, f, k, j);
            if (j % WIDTH != lane()) continue;
            T pivot = G(j, j), held = f[j];
            T x = pivot <= rule.tiny ? (rule.keeps(j, k) ? held : T(0)) : (c[j] - others) / pivot;
            f[j] = x = at_most(at_least(x, T(0)), rule.upper);
            change += pivot * (x - held) * (x - held);
        }
        tally.add(1 + s, over_group(change));
    }
    T objective = 0;
    for (int j = 0; j < k; j++) {
        T pull = row_times(G, j, f, k, -1);
        if (j % WIDTH == lane()) objective += f[j] * (T(0.5) * pull - c[j]);
    }
    tally.add(0, over_group(objective));
    for (int l = lane(); l < k; l += WIDTH) {
        updated[l] = f[l];
        if (rule.extrapolate) extrapolated[l] = at_least(f[l] + rule.momentum * (f[l] - previous[l]), T(0));
    }
}

// controls holds each restart's sweep count and momentum.
template <typename T>
KERNEL sweep(const T* F, const T* cross, const T* previous, const double* controls, int extrapolate, int columns,
      int fixed, T l1, T upper, T tiny, const T* grams, const double* anchors, int anchored, T* updated, T* extrapolated,
      long long n, int k, int placement, T* spill, double* partial, int* tickets, double* sums) {
    DYNAMIC_SHARED(T, shared);
    __shared__ double table[(MAX_SWEEPS + 1) * GROUPS];
    Tally<GROUPS> tally(table, columns);
    Workspace<T> work(k, 2, placement, shared, spill);
    Owned<const T> G = stage_gram(grams, k, 2, placement, shared);
    const double* mine = controls + 2 * blockIdx.y;
    T anchor = anchored ? T(anchors[blockIdx.y]) : T(0);
    Rule<T> rule = {small(mine[0]), fixed, l1, upper, tiny, T(mine[1]), anchor, extrapolate != 0, nullptr};
    for (long long i = first_row(); i < n; i += row_stride()) {
        long long at = (blockIdx.y * n + i) * k;
        descend(G, k, rule, work, tally, F + at, cross + at, previous + at, updated + at, extrapolated + at);
    }
    tally.finish(partial, tickets, sums);
}

// Each row builds its own Gram matrix: from its observed entries, or as the full one less its
// hidden entries. The matrix lives in the workspace, after the two vectors.
template <typename T, typename I, typename P>
KERNEL masked_sweep(const T* F, const T* cross, const T* previous, const double* controls, int extrapolate, int columns,
             int fixed, T l1, T upper, T tiny, const double* grams, T l2, T noise, const T* other, long long m,
             const T* weights, const I* indices, const P* indptr, const T* complement, T* updated, T* extrapolated,
             long long n, int k, int placement, T* spill, double* partial, int* tickets, double* sums) {
    DYNAMIC_SHARED(T, shared);
    __shared__ double table[(MAX_SWEEPS + 1) * GROUPS];
    Tally<GROUPS> tally(table, columns);
    Workspace<T> work(k, 2 + k, placement, shared, spill);
    Owned<T> G = work[2];
    const double *full = grams + (long long)blockIdx.y * k * k, *mine = controls + 2 * blockIdx.y;
    Rule<T> rule = {small(mine[0]), fixed, l1, upper, tiny, T(mine[1]), T(0), extrapolate != 0, full};
    for (long long i = first_row(); i < n; i += row_stride()) {
        for (int j = 0; j < k; j++)
            for (int l = lane(); l < k; l += WIDTH) G(j, l) = 0;
        for (long long p = indptr[i]; p < indptr[i + 1]; p++) {
            const T* h = other + (blockIdx.y * m + indices[p]) * k;
            for (int l = lane(); l < k; l += WIDTH)
                for (int j = 0; j < k; j++) G(j, l) += weights[p] * h[l] * h[j];
        }
        for (int l = lane(); l < k; l += WIDTH) {
            if (complement[i] != 0)
                for (int j = 0; j < k; j++) G(j, l) += complement[i] * T(full[(long long)j * k + l]);
            T pivot = G(l, l) + l2;
            G(l, l) = pivot <= noise * complement[i] * T(full[(long long)l * k + l]) ? T(0) : pivot;
        }
        long long at = (blockIdx.y * n + i) * k;
        descend(G, k, rule, work, tally, F + at, cross + at, previous + at, updated + at, extrapolated + at);
    }
    tally.finish(partial, tickets, sums);
}
