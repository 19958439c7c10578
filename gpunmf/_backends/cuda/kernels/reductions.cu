// Sums in float64 and in a fixed order: each block writes its own, and `add_partials` adds them.
// cuBLAS is not used for Gram matrices, because it would accumulate float32 data in float32.

// partial has shape (restarts, blocks, columns). A block adds 32 columns, so that loads coalesce,
// and its warps share out the terms.
__global__ void __launch_bounds__(THREADS, 4)
add_partials(const double* partial, int blocks, long long columns, double* out) {
    __shared__ double sums[THREADS];
    long long column = blockIdx.x * 32LL + threadIdx.x % 32;
    double sum = 0;
    for (int block = threadIdx.x / 32; block < blocks && column < columns; block += THREADS / 32)
        sum += partial[((long long)blockIdx.y * blocks + block) * columns + column];
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (threadIdx.x >= 32 || column >= columns) return;
    for (int other = threadIdx.x + 32; other < THREADS; other += 32) sum += sums[other];
    out[blockIdx.y * columns + column] = sum;
}

// AᵀB. A block makes one TILE × TILE square from every `slices`-th run of rows.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
gram(const T* A, const T* B, long long n, int k, int slices, double* partial) {
    constexpr int RUN = 64, LINES = THREADS / TILE, EACH = TILE / LINES;
    __shared__ T a[RUN][TILE], b[RUN][TILE];
    int tiles = (k + TILE - 1) / TILE, slice = blockIdx.x % slices, tile = blockIdx.x / slices;
    int top = tile / tiles * TILE, left = tile % tiles * TILE, x = threadIdx.x % TILE, y = threadIdx.x / TILE;
    double sums[EACH] = {};
    for (long long first = (long long)slice * RUN; first < n; first += (long long)slices * RUN) {
        __syncthreads();
        for (int i = y; i < RUN; i += LINES) {
            long long at = (blockIdx.y * n + first + i) * k;
            a[i][x] = first + i < n && top + x < k ? A[at + top + x] : T(0);
            b[i][x] = first + i < n && left + x < k ? B[at + left + x] : T(0);
        }
        __syncthreads();
        for (int e = 0; e < EACH; e++) {
            T run = 0;
#pragma unroll 8
            for (int i = 0; i < RUN; i++) run += a[i][y + e * LINES] * b[i][x];
            sums[e] += run;
        }
    }
    double* mine = partial + ((long long)blockIdx.y * slices + slice) * k * k;
    for (int e = 0; e < EACH; e++)
        if (top + y + e * LINES < k && left + x < k) mine[(long long)(top + y + e * LINES) * k + left + x] = sums[e];
}

template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
dot(const T* A, const T* B, long long size, double* partial) {
    double sum = 0;
    long long stride = (long long)gridDim.x * THREADS;
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < size; i += stride)
        sum += double(A[blockIdx.y * size + i]) * B[blockIdx.y * size + i];
    sum = over_block(sum);
    if (threadIdx.x == 0) partial[block_number()] = sum;
}

// Each block's minimum, maximum, sum, sum of squares and count of nonzeros.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
survey(const T* X, long long size, double* partial) {
    T least = X[0], most = X[0];
    double sum = 0, square = 0, nonzeros = 0;
    long long stride = (long long)gridDim.x * THREADS;
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < size; i += stride) {
        T x = X[i];
        least = at_most(least, x);
        most = at_least(most, x);
        sum += x;
        square += double(x) * x;
        nonzeros += x != 0;
    }
    double found[5] = {-over_block(-least, Larger()), over_block(most, Larger()), over_block(sum),
                       over_block(square), over_block(nonzeros)};
    if (threadIdx.x == 0)
        for (int c = 0; c < 5; c++) partial[block_number() * 5 + c] = found[c];
}
