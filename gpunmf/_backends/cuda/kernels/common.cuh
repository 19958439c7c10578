// Shared by all kernels. NVRTC has no system headers, so none are used.
// The launcher defines THREADS, WIDTH, MAX_SWEEPS and the other constants from its own.
//
// A group of WIDTH neighbouring lanes owns one row of a factor, and lane l owns its columns
// l, l + WIDTH, ... So loads are coalesced, and a row's sums take a few shuffles and no barrier.
// blockIdx.y is the restart. Offsets are 64-bit, and no sum uses atomics.
// Launch bounds ask for four blocks a multiprocessor; left alone, ptxas spills to fit more.

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(T, name)                                  \
    extern __shared__ __align__(8) unsigned char shared_bytes[]; \
    T* name = reinterpret_cast<T*>(shared_bytes)
#endif

constexpr int GROUPS = THREADS / WIDTH;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

__device__ __forceinline__ int lane() { return threadIdx.x % WIDTH; }
__device__ __forceinline__ int group() { return threadIdx.x / WIDTH; }
__device__ __forceinline__ int slots(int k) { return (k + WIDTH - 1) / WIDTH; }
__device__ __forceinline__ unsigned group_mask() {
    return ((1u << WIDTH) - 1) << (threadIdx.x % 32 / WIDTH * WIDTH);
}
__device__ __forceinline__ long long first_row() { return (long long)blockIdx.x * GROUPS + group(); }
__device__ __forceinline__ long long row_stride() { return (long long)gridDim.x * GROUPS; }
__device__ __forceinline__ long long block_number() {
    return (long long)blockIdx.y * gridDim.x + blockIdx.x;
}

// Unlike fmax and fmin, these keep a NaN in their first argument.
template <typename T> __device__ __forceinline__ T at_least(T x, T low) { return x < low ? low : x; }
template <typename T> __device__ __forceinline__ T at_most(T x, T high) { return x > high ? high : x; }

struct Add {
    template <typename T> __device__ T operator()(T a, T b) const { return a + b; }
};
struct Larger {
    template <typename T> __device__ T operator()(T a, T b) const { return at_least(a, b); }
};

// Every lane of the group gets the result.
template <typename T, typename Combine = Add>
__device__ __forceinline__ T over_group(T value, Combine combine = Combine()) {
    for (int step = WIDTH / 2; step > 0; step /= 2)
        value = combine(value, __shfl_xor_sync(group_mask(), value, step));
    return value;
}

// Every thread of the block must call this, and gets the result.
template <typename Combine = Add>
__device__ __forceinline__ double over_block(double value, Combine combine = Combine()) {
    __shared__ double of_warp[THREADS / 32];
    for (int step = 16; step > 0; step /= 2)
        value = combine(value, __shfl_xor_sync(WHOLE_WARP, value, step));
    __syncthreads();  // the previous call's readers are done
    if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
    __syncthreads();
    value = of_warp[0];
    for (int warp = 1; warp < THREADS / 32; warp++) value = combine(value, of_warp[warp]);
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

// This restart's Gram matrix, copied to shared memory after the workspace if it fits there.
template <typename T>
__device__ __forceinline__ Owned<const T> stage_gram(const T* grams, int k, int vectors, int placement, T* shared) {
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
__device__ __forceinline__ T row_times(Matrix G, int j, Owned<T> f, int k, int skip) {
    T sum = 0;
    for (int l = lane(); l < k; l += WIDTH)
        if (l != skip) sum += G(j, l) * f[l];
    return over_group(sum);
}
