// Sums in float64 and in a fixed order: each block writes its own, and they are added afterwards.
// cuBLAS is not used for Gram matrices, because it would accumulate float32 data in float32.
#include "common.cuh"

// partial has shape (restarts, blocks, columns). A block adds 32 columns, so that loads coalesce,
// and its warps share out the terms.
template <typename T>
KERNEL add_partials(const T* partial, int blocks, long long columns, T* out) {
    __shared__ double sums[THREADS];
    long long column = blockIdx.x * 32LL + threadIdx.x % 32;
    double sum = 0;
    for (int block = threadIdx.x / 32; block < blocks && column < columns; block += THREADS / 32)
        sum += partial[((long long)blockIdx.y * blocks + block) * columns + column];
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (threadIdx.x >= 32 || column >= columns) return;
    for (int other = threadIdx.x + 32; other < THREADS; other += 32) sum += sums[other];
    out[blockIdx.y * columns + column] = T(sum);
}

// AᵀB and, if `pair`, BᵀB after it. A block makes one TILE × TILE square
// from every `slices`-th run of rows, and each thread a few of its entries in registers.
template <typename T>
KERNEL gram(const T* A, const T* B, long long n, int k, int slices, int pair, double* partial) {
    constexpr int RUN = 32, ACROSS = 4, DOWN = TILE * TILE / THREADS / ACROSS;
    struct alignas(16) Four { T at[ACROSS]; };
    struct alignas(8) Few { T at[DOWN]; };
    __shared__ Few a[RUN][TILE / DOWN];
    __shared__ Four b[RUN][TILE / ACROSS];
    int tiles = (k + TILE - 1) / TILE, slice = blockIdx.x % slices, tile = blockIdx.x / slices % (tiles * tiles);
    int second = blockIdx.x / slices / (tiles * tiles), top = tile / tiles * TILE, left = tile % tiles * TILE;
    int lane = threadIdx.x % TILE, x = threadIdx.x % (TILE / ACROSS), y = threadIdx.x / (TILE / ACROSS);
    // Columns past the last repeat it, and their sums are not written.
    const T* from_a = (second ? B : A) + blockIdx.y * n * k + at_most(top + lane, k - 1);
    const T* from_b = B + blockIdx.y * n * k + at_most(left + lane, k - 1);
    double sums[DOWN][ACROSS] = {};
    for (long long first = (long long)slice * RUN; first < n; first += (long long)slices * RUN) {
        int rows = small(at_most(n - first, (long long)RUN));
        __syncthreads();
        for (int i = threadIdx.x / TILE; i < rows; i += THREADS / TILE) {
            a[i][lane / DOWN].at[lane % DOWN] = from_a[(first + i) * k];
            b[i][lane / ACROSS].at[lane % ACROSS] = from_b[(first + i) * k];
        }
        __syncthreads();
        if (top + y * DOWN >= k) continue;
        T run[DOWN][ACROSS] = {};
        _Pragma("unroll 4") for (int i = 0; i < rows; i++) {
            Few mine = a[i][y];
            Four theirs = b[i][x];
            UNROLL for (int d = 0; d < DOWN; d++) UNROLL for (int e = 0; e < ACROSS; e++) run[d][e] += mine.at[d] * theirs.at[e];
        }
        UNROLL for (int d = 0; d < DOWN; d++) UNROLL for (int e = 0; e < ACROSS; e++) sums[d][e] += run[d][e];
    }
    double* mine = partial + (((long long)blockIdx.y * slices + slice) * (1 + pair) + second) * k * k;
    UNROLL for (int d = 0; d < DOWN; d++) UNROLL for (int e = 0; e < ACROSS; e++) {
        int row = top + y * DOWN + d, column = left + x * ACROSS + e;
        if (row < k && column < k) mine[(long long)row * k + column] = sums[d][e];
    }
}

// B has `b_size` entries a restart: all of them, or one row.
template <typename T>
KERNEL dot(const T* A, const T* B, long long size, long long b_size, double* partial, int* tickets, double* sums) {
    double sum = 0;
    long long in_b = first_item() % b_size, step = item_stride() % b_size;
    for (long long i = first_item(); i < size; i += item_stride()) {
        sum += double(A[blockIdx.y * size + i]) * B[blockIdx.y * b_size + in_b];
        in_b += in_b + step < b_size ? step : step - b_size;
    }
    finish_sum(sum, partial, tickets, sums);
}

// A block reads as many whole rows at a time as it has threads for.
template <typename T>
KERNEL column_sums(const T* F, long long n, int k, double* partial, int* tickets, T* out) {
    __shared__ double shares[THREADS];
    int width = at_most(k, THREADS), height = THREADS / width, row = threadIdx.x / width;
    for (int left = 0; left < k; left += width) {
        int column = left + threadIdx.x % width;
        double sum = 0;
        if (row < height && column < k)
            for (long long i = (long long)blockIdx.x * height + row; i < n; i += (long long)gridDim.x * height)
                sum += F[(blockIdx.y * n + i) * k + column];
        __syncthreads();
        shares[threadIdx.x] = sum;
        __syncthreads();
        if (row > 0 || column >= k) continue;
        for (int other = 1; other < height; other++) sum += shares[other * width + threadIdx.x];
        partial[block_number() * k + column] = sum;
    }
    if (!is_last_block(tickets)) return;
    for (int column = threadIdx.x / 32; column < k; column += WARPS) {
        double sum = over_blocks(partial, k, column);
        if (threadIdx.x % 32 == 0) out[(long long)blockIdx.y * k + column] = T(sum);
    }
}

// The minimum, maximum, least positive entry, sum, sum of squares and count of nonzeros.
template <typename T>
KERNEL survey(const T* X, long long size, double infinity, double* partial, int* tickets, double* out) {
    constexpr int EXTREMES = 3, FIGURES = 6;
    // The two minima are kept negated, so that every extreme is a maximum.
    double found[FIGURES] = {-infinity, -infinity, -infinity, 0, 0, 0};
    for (long long i = first_item(); i < size; i += item_stride()) {
        double x = widened(X[i]);
        double terms[FIGURES] = {-x, x, x > 0 ? -x : -infinity, x, x * x, double(x != 0)};
        UNROLL for (int c = 0; c < FIGURES; c++) found[c] = c < EXTREMES ? at_least(found[c], terms[c]) : found[c] + terms[c];
    }
    UNROLL for (int c = 0; c < FIGURES; c++) {
        double figure = c < EXTREMES ? over_block(found[c], Larger()) : over_block(found[c]);
        if (threadIdx.x == 0) partial[blockIdx.x * FIGURES + c] = figure;
    }
    if (!is_last_block(tickets)) return;
    for (int c = threadIdx.x / 32; c < FIGURES; c += WARPS) {
        double figure = c < EXTREMES ? over_blocks(partial, FIGURES, c, -infinity, Larger()) : over_blocks(partial, FIGURES, c);
        if (threadIdx.x % 32 == 0) out[c] = c == 0 || c == 2 ? -figure : figure;
    }
}
