// Work on a CSR matrix's own entries, a warp to a row, and the choice of a point's neighbours.
#include "common.cuh"

// Counts the entries that are 0, repeated or out of order.
template <typename T, typename I, typename P>
KERNEL inspect(const T* data, const I* indices, const P* indptr, long long n, double* partial, int* tickets,
               double* sums) {
    double untidy = 0;
    for (long long i = first_item() / 32; i < n; i += item_stride() / 32)
        for (long long first = indptr[i], p = first + threadIdx.x % 32; p < indptr[i + 1]; p += 32)
            untidy += widened(data[p]) == 0 || (p > first && indices[p - 1] >= indices[p]);
    finish_sum(untidy, partial, tickets, sums);
}

// The two scales are multiplied first, so that a symmetric matrix stays so.
template <typename T, typename I, typename P>
KERNEL scale_entries(const T* data, const I* indices, const P* indptr, long long n, const T* rows,
                     const T* columns, T* out) {
    for (long long i = first_item() / 32; i < n; i += item_stride() / 32)
        for (long long p = (long long)indptr[i] + threadIdx.x % 32; p < indptr[i + 1]; p += 32)
            out[p] = data[p] * (rows[i] * columns[indices[p]]);
}

// `inner` has the products of the points from `start` on with all n. A warp finds a point's nearest
// others one after another, each the least that comes after the last by distance and then index.
template <typename T>
KERNEL nearest(const T* inner, const T* norms, long long start, long long rows, long long n, int count,
               T* squares, long long* indices) {
    long long row = first_item() / 32, last = -1;
    if (row >= rows) return;
    T last_square = 0;
    for (int found = 0; found < count; found++) {
        T best = 0;
        long long at = -1;
        auto consider = [&](T square, long long j) {
            if (j >= 0 && (at < 0 || square < best || (square == best && j < at))) {
                best = square;
                at = j;
            }
        };
        for (long long j = threadIdx.x % 32; j < n; j += 32) {
            T square = at_least(norms[start + row] + norms[j] - 2 * inner[row * n + j], T(0));
            if (j != start + row && (square > last_square || (square == last_square && j > last))) consider(square, j);
        }
        for (int step = 16; step > 0; step /= 2) {
            T square = __shfl_xor_sync(WHOLE_WARP, best, step);
            consider(square, __shfl_xor_sync(WHOLE_WARP, at, step));
        }
        last_square = best;
        last = at;
        if (threadIdx.x % 32 == 0) {
            squares[row * count + found] = best;
            indices[row * count + found] = at;
        }
    }
}
