// For the general kernels, in which k is a run-time value of any size.
//
// A group of WIDTH neighbouring lanes owns one row of a factor, and lane l owns its columns
// l, l + WIDTH, ... So loads are coalesced, and a row's sums take a few shuffles and no barrier.
#include "common.cuh"

constexpr int GROUPS = THREADS / WIDTH;

INLINE int lane() { return threadIdx.x % WIDTH; }
INLINE int group() { return threadIdx.x / WIDTH; }
INLINE int slots(int k) { return (k + WIDTH - 1) / WIDTH; }
INLINE unsigned group_mask() {
    return ((1u << WIDTH) - 1) << (threadIdx.x % 32 / WIDTH * WIDTH);
}
INLINE long long first_row() { return (long long)blockIdx.x * GROUPS + group(); }
INLINE long long row_stride() { return (long long)gridDim.x * GROUPS; }

// Every lane of the group gets the result.
template <typename T, typename Combine = Add>
INLINE T over_group(T value, Combine combine = Combine()) {
    for (int step = WIDTH / 2; step > 0; step /= 2)
        value = combine(value, __shfl_xor_sync(group_mask(), value, step));
    return value;
}

// One lane's columns of a row or of a k × k matrix. Index only with columns that the lane owns.
template <typename T>
struct Owned {
    T* base;
    int down, across;
    __device__ T& operator[](int column) const { return base[column / WIDTH * across]; }
    __device__ T& operator()(int row, int column) const {
        return base[(long long)row * down + column / WIDTH * across];
    }
};

// Room for `vectors` private rows a group: shared memory where the launcher found that it fits,
// else `spill`. Threads are interleaved, so there are no bank conflicts.
template <typename T>
struct Workspace {
    T* base;
    int size;
    __device__ Workspace(int k, int vectors, int placement, T* shared, T* spill) : size(slots(k) * THREADS) {
        base = (placement & WORK_IS_SHARED ? shared : spill + block_number() * vectors * size) + threadIdx.x;
    }
    __device__ Owned<T> operator[](int vector) const { return {base + (long long)vector * size, size, THREADS}; }
};

// This restart's Gram matrix in T, copied to shared memory after the workspace if it fits there.
template <typename T>
INLINE Owned<const T> stage_gram(const T* grams, int k, int vectors, int placement, T* shared) {
    const T* gram = grams + (long long)blockIdx.y * k * k;
    if (placement & GRAM_IS_SHARED) {
        T* copy = shared + vectors * slots(k) * THREADS;
        for (int i = threadIdx.x; i < k * k; i += THREADS) copy[i] = gram[i];
        __syncthreads();
        gram = copy;
    }
    return {gram + lane(), k, WIDTH};
}

// Row j of G times f, leaving out column `skip` (-1 for none).
template <typename Matrix, typename T>
INLINE T row_times(Matrix G, int j, Owned<T> f, int k, int skip) {
    T sum = 0;
    for (int l = lane(); l < k; l += WIDTH)
        if (l != skip) sum += G(j, l) * f[l];
    return over_group(sum);
}
