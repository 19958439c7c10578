// The multiplicative step, and the fused product of the sparse Kullback-Leibler loss.

// `down` has either all of a restart's `size` entries, or one row of k.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
multiplicative(const T* F, const T* up, const T* down, long long size, long long down_size,
               T l1, T l2, T power, T tiny, T* out) {
    long long stride = (long long)gridDim.x * THREADS;
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < size; i += stride) {
        long long at = blockIdx.y * size + i;
        T under = down[down_size == size ? at : blockIdx.y * down_size + i % down_size] + l1 + l2 * F[at];
        T ratio = under <= 0 ? T(0) : up[at] / under;
        T x = F[at] * (power == 1 ? ratio : pow(ratio, power));
        out[at] = x > 0 && x < tiny ? tiny : x;
    }
}

// W Hᵀ is formed only at X's entries and never stored, which cuSPARSE cannot do in one pass.
// A warp owns a row, and its groups share out the row's entries.
template <typename T, typename I>
__global__ void __launch_bounds__(THREADS, 4)
kl_product(const T* data, const I* indices, const I* indptr, const T* F, const T* other, long long m,
           T least, T tiny, T* up, long long n, int k, int placement, T* spill, double* partial) {
    DYNAMIC_SHARED(T, shared);
    constexpr int TEAM = 32 / WIDTH;
    Workspace<T> work(k, 2, placement, shared, spill);
    Owned<T> f = work[0], sums = work[1];
    double loss = 0;
    for (long long i = first_row() / TEAM; i < n; i += row_stride() / TEAM) {
        long long at = (blockIdx.y * n + i) * k;
        for (int l = lane(); l < k; l += WIDTH) {
            f[l] = F[at + l];
            sums[l] = 0;
        }
        for (long long p = (long long)indptr[i] + group() % TEAM; p < indptr[i + 1]; p += TEAM) {
            const T* h = other + (blockIdx.y * m + indices[p]) * k;
            T model = 0;
            for (int l = lane(); l < k; l += WIDTH) model += f[l] * h[l];
            T ratio = data[p] / at_least(over_group(model), least);
            for (int l = lane(); l < k; l += WIDTH) sums[l] += ratio * h[l];
            if (lane() == 0) loss += data[p] * log(at_least(ratio, tiny));
        }
        for (int first = 0; first < k; first += WIDTH) {
            int l = first + lane();
            T sum = l < k ? sums[l] : T(0);
            for (int step = WIDTH; step < 32; step *= 2) sum += __shfl_xor_sync(WHOLE_WARP, sum, step);
            if (l < k && group() % TEAM == 0) up[at + l] = sum;
        }
    }
    loss = over_block(loss);
    if (threadIdx.x == 0) partial[block_number()] = loss;
}
