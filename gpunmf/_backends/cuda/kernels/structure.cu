// Work on a CSR matrix's own entries, a warp to a row.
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
