// NeNMF's whole inner loop in one launch, and the bound that gives its step size.

// The gradient is linear, so the step from the extrapolated point mixes two plain steps, and one
// product with G serves both the step and the stopping test. Each block counts its slow rows.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
nesterov(const T* F, const T* grams, const T* cross, T l1, const double* bounds, const double* tolerances,
         int steps, T* out, long long n, int k, int placement, T* spill, double* partial) {
    DYNAMIC_SHARED(T, shared);
    Workspace<T> work(k, 4, placement, shared, spill);
    Owned<T> f = work[0], c = work[1], move = work[2], last = work[3];
    Owned<const T> G = stage_gram(grams, k, 4, placement, shared);
    T rate = bounds[blockIdx.y] > 0 ? T(1 / bounds[blockIdx.y]) : T(0);
    T enough = T(tolerances[blockIdx.y]) * rate;
    int slow = 0;
    for (long long i = first_row(); i < n; i += row_stride()) {
        long long at = (blockIdx.y * n + i) * k;
        for (int l = lane(); l < k; l += WIDTH) {
            f[l] = last[l] = F[at + l];
            c[l] = cross[at + l] - l1;
        }
        T alpha = 1, momentum = 0;
        for (int step = 0; step < steps; step++) {
            T norm = 0;
            for (int j = 0; j < k; j++) {
                T pull = row_times(G, j, f, k, -1);
                if (j % WIDTH != lane()) continue;
                T g = move[j] = rate * (pull - c[j]);
                if (f[j] > 0 || g < 0) norm += g * g;
            }
            if (step > 0 && !(over_group(norm) > enough * enough)) break;
            if (step == NESTEROV_QUICK_STEPS && lane() == 0) slow++;
            for (int l = lane(); l < k; l += WIDTH) {
                T plain = f[l] - move[l];
                f[l] = at_least(plain + momentum * (plain - last[l]), T(0));
                last[l] = plain;
            }
            T next = (1 + sqrt(4 * alpha * alpha + 1)) / 2;
            momentum = (alpha - 1) / next;
            alpha = next;
        }
        for (int l = lane(); l < k; l += WIDTH) out[at + l] = f[l];
    }
    double count = over_block(slow);
    if (threadIdx.x == 0) partial[block_number()] = count;
}

// max_i (G v)_i / v_i after a few power steps. One block a restart; `vectors` has room for two.
__global__ void __launch_bounds__(THREADS, 4)
lipschitz(const double* grams, int k, double* vectors, double* bounds) {
    const double* G = grams + (long long)blockIdx.y * k * k;
    double *v = vectors + 2LL * blockIdx.y * k, *image = v + k, top = 0;
    for (int j = threadIdx.x; j < k; j += THREADS) v[j] = 1;
    for (int step = 0; step <= POWER_STEPS; step++) {
        __syncthreads();
        top = 0;
        for (int j = threadIdx.x; j < k; j += THREADS) {
            double sum = 0;  // G is symmetric, and reading down a column coalesces
            for (int l = 0; l < k; l++) sum += G[(long long)l * k + j] * v[l];
            image[j] = sum;
            top = at_least(step < POWER_STEPS ? sum : sum / v[j], top);
        }
        top = over_block(top, Larger());
        for (int j = threadIdx.x; j < k; j += THREADS) v[j] = at_least(image[j] / (top > 0 ? top : 1), 1e-30);
    }
    if (threadIdx.x == 0) bounds[blockIdx.y] = top;
}
