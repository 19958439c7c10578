// BSUM: the proposal for a block of rows, for any k and for vBSUM.
#include "groups.cuh"
#include "cubic.cuh"

// P = G − old oldᵀ, where `old` is the row as it still stands in E.
template <typename T>
struct WithoutRow {
    Owned<const T> G;
    const T* old;
    __device__ T operator()(int j, int l) const { return G(j, l) - old[j] * old[l]; }
};

template <typename T>
INLINE void entrywise(WithoutRow<T> P, int k, T diagonal, Owned<T> x, Owned<T> b) {
    for (int j = 0; j < k; j++) {
        T norm = 0, pull = row_times(P, j, x, k, j);
        for (int l = lane(); l < k; l += WIDTH)
            if (l != j) norm += x[l] * x[l];
        norm = over_group(norm);
        if (j % WIDTH != lane()) continue;
        T p = P(j, j) + norm - diagonal;
        x[j] = root(at_least(p, T(0)), b[j] - pull - at_most(p, T(0)) * x[j]);
    }
}

template <typename T>
INLINE void vectorwise(WithoutRow<T> P, int k, T diagonal, int repeats, Owned<T> x, Owned<T> b, Owned<T> v) {
    T S = 0;
    for (int l = lane(); l < k; l += WIDTH) {
        T sum = 0;
        for (int j = 0; j < k; j++) sum += P(j, l);
        S = at_least(sum - diagonal, S);
    }
    S = over_group(S, Larger());
    for (int repeat = 0; repeat < repeats; repeat++) {
        T norm = 0;
        for (int j = 0; j < k; j++) {
            T pull = row_times(P, j, x, k, -1);
            if (j % WIDTH != lane()) continue;
            v[j] = at_least(b[j] + (S + diagonal) * x[j] - pull, T(0));
            norm += v[j] * v[j];
        }
        norm = sqrt(over_group(norm));
        T scale = norm == 0 ? T(0) : root(S, norm) / norm;
        for (int l = lane(); l < k; l += WIDTH) x[l] = scale * v[l];
    }
}

// Updates n rows of E from `start`, in place. With `gather` the kernel forms their product with M
// itself, which is safe only if no two of them are neighbours; otherwise it reads `given`.
template <typename T, typename I, typename P>
KERNEL propose_rows(T* E, long long size, long long start, const T* grams, int gather, const T* data, const I* indices,
             const P* indptr, const T* given, const T* diagonal, int repeats, int passes, T l1, T* old, T* change,
             long long n, int k, int placement, T* spill, double* partial, int* tickets, double* sums) {
    DYNAMIC_SHARED(T, shared);
    Workspace<T> work(k, 4, placement, shared, spill);
    Owned<T> x = work[0], b = work[1], gradient = work[2];
    Owned<const T> G = stage_gram(grams, k, 4, placement, shared);
    T* factor = E + blockIdx.y * size * k;
    double slope = 0, square = 0;
    for (long long i = first_row(); i < n; i += row_stride()) {
        T* row = factor + (start + i) * k;
        long long at = (blockIdx.y * n + i) * k;
        for (int l = lane(); l < k; l += WIDTH) {
            T product = gather ? T(0) : given[at + l];
            if (gather)
                for (long long p = indptr[i]; p < indptr[i + 1]; p++)
                    product += data[p] * factor[(long long)indices[p] * k + l];
            x[l] = row[l];
            b[l] = product - diagonal[i] * x[l] - l1 / 4;
            gradient[l] = l1 - 4 * product;
        }
        for (int j = 0; j < k; j++) {
            T pull = row_times(G, j, x, k, -1);
            if (j % WIDTH == lane()) gradient[j] += 4 * pull;
        }
        WithoutRow<T> rest = {G, row};
        for (int pass = 0; repeats == 0 && pass < passes; pass++) entrywise(rest, k, diagonal[i], x, b);
        if (repeats > 0) vectorwise(rest, k, diagonal[i], repeats, x, b, work[3]);
        __syncwarp(group_mask());  // every lane has finished reading the old row
        for (int l = lane(); l < k; l += WIDTH) {
            T d = x[l] - row[l];
            old[at + l] = row[l];
            change[at + l] = d;
            row[l] = x[l];
            slope += gradient[l] * d;
            square += diagonal[i] * d * d;
        }
    }
    finish_proposal(slope, square, partial, tickets, sums);
}
