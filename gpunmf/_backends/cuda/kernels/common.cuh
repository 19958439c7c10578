// Shared by all kernels. NVRTC has no system headers, so none are used.
// The launcher defines THREADS, WIDTH, MAX_SWEEPS and the other constants from its own.
//
// blockIdx.y is the restart. Offsets are 64-bit. Every sum is taken in a fixed order.
// Launch bounds ask for 512 threads a multiprocessor, which is at most 128 registers a thread.

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(T, name)                                  \
    extern __shared__ __align__(8) unsigned char shared_bytes[]; \
    T* name = reinterpret_cast<T*>(shared_bytes)
#endif
#define KERNEL __global__ void __launch_bounds__(THREADS, 512 / THREADS)
#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")

constexpr int WARPS = THREADS / 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

INLINE long long block_number() { return (long long)blockIdx.y * gridDim.x + blockIdx.x; }
INLINE long long first_item() { return (long long)blockIdx.x * THREADS + threadIdx.x; }
INLINE long long item_stride() { return (long long)gridDim.x * THREADS; }

// The only way to cut a number to 32 bits: for a count that is known to be small, never an offset.
template <typename T> INLINE int small(T count) { return static_cast<int>(count); }

constexpr int power_of_two_from(int least) { return least <= 1 ? 1 : 2 * power_of_two_from((least + 1) / 2); }

// Unlike fmax and fmin, these keep a NaN in their first argument.
template <typename T> INLINE T at_least(T x, T low) { return x < low ? low : x; }
template <typename T> INLINE T at_most(T x, T high) { return x > high ? high : x; }

// float32 arithmetic flushes subnormal numbers to zero, so this reads them from their bits.
INLINE double widened(double x) { return x; }
INLINE double widened(float x) {
    int bits = __float_as_int(x);
    if (bits & 0x7f800000) return x;
    return (bits < 0 ? -0x1p-149 : 0x1p-149) * (bits & 0x7fffff);
}

// The most that one load can move.
template <typename T>
struct alignas(16) Pack {
    static constexpr int SIZE = 16 / sizeof(T);
    T at[SIZE];
};
template <typename T> INLINE Pack<T> pack_at(const T* first) { return *reinterpret_cast<const Pack<T>*>(first); }

struct Add {
    template <typename T> __device__ T operator()(T a, T b) const { return a + b; }
};
struct Larger {
    template <typename T> __device__ T operator()(T a, T b) const { return at_least(a, b); }
};

// Over each run of LANES neighbouring lanes. The whole warp must call this, and gets the result.
template <int LANES, typename T, typename Combine = Add>
INLINE T over_lanes(T value, Combine combine = Combine()) {
    UNROLL for (int step = LANES / 2; step > 0; step /= 2)
        value = combine(value, __shfl_xor_sync(WHOLE_WARP, value, step));
    return value;
}

// Every thread of the block must call this, and gets the result.
template <typename Combine = Add>
INLINE double over_block(double value, Combine combine = Combine()) {
    __shared__ double of_warp[WARPS];
    value = over_lanes<32>(value, combine);
    __syncthreads();  // the previous call's readers are done
    if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
    __syncthreads();
    value = of_warp[0];
    for (int warp = 1; warp < WARPS; warp++) value = combine(value, of_warp[warp]);
    return value;
}

// Whether all the restart's other blocks have written their results. Only the choice of the last
// block is atomic, so what it then adds up does not depend on timing. It leaves the ticket at 0.
INLINE bool is_last_block(int* tickets) {
    __shared__ bool is_last;
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) {
        is_last = atomicAdd(tickets + blockIdx.y, 1) == small(gridDim.x) - 1;
        if (is_last) tickets[blockIdx.y] = 0;
    }
    __syncthreads();
    __threadfence();
    return is_last;
}

// One column of `partial`, whose shape is (restarts, blocks, columns). A whole warp calls this.
template <typename Combine = Add>
INLINE double over_blocks(const volatile double* partial, int columns, int column, double none = 0, Combine combine = Combine()) {
    double value = none;
    for (unsigned block = threadIdx.x % 32; block < gridDim.x; block += 32)
        value = combine(value, double(partial[((long long)blockIdx.y * gridDim.x + block) * columns + column]));
    return over_lanes<32>(value, combine);
}

// Ends a kernel whose blocks have each written `columns` partial sums. `sums` gets every restart's
// first column and then their other columns, so that both parts are contiguous.
INLINE void finish_sums(const double* partial, int columns, int* tickets, double* sums) {
    if (!is_last_block(tickets)) return;
    for (int column = threadIdx.x / 32; column < columns; column += WARPS) {
        double sum = over_blocks(partial, columns, column);
        if (threadIdx.x % 32 == 0) sums[column ? gridDim.y + blockIdx.y * (columns - 1) + column - 1 : blockIdx.y] = sum;
    }
}

// The same for a kernel in which each thread has a share of one sum.
INLINE void finish_sum(double share, double* partial, int* tickets, double* sums) {
    share = over_block(share);
    if (threadIdx.x == 0) partial[block_number()] = share;
    finish_sums(partial, 1, tickets, sums);
}

// The sums of a sweep kernel: the objective, then each sweep's change. Their number is known only
// at run time, so each of the block's OWNERS (warps, or groups of lanes) has them in shared memory.
template <int OWNERS>
struct Tally {
    double* table;
    int columns;
    __device__ Tally(double* table, int columns) : table(table), columns(columns) {
        for (int i = threadIdx.x; i < columns * OWNERS; i += THREADS) table[i] = 0;
        __syncthreads();
    }
    // `sum` is already that of the owner's lanes.
    __device__ void add(int column, double sum) const {
        if (threadIdx.x % (THREADS / OWNERS) == 0) table[column * OWNERS + threadIdx.x / (THREADS / OWNERS)] += sum;
    }
    __device__ void finish(double* partial, int* tickets, double* sums) const {
        __syncthreads();
        if (small(threadIdx.x) < columns) {
            double sum = 0;
            for (int owner = 0; owner < OWNERS; owner++) sum += table[threadIdx.x * OWNERS + owner];
            partial[block_number() * columns + threadIdx.x] = sum;
        }
        finish_sums(partial, columns, tickets, sums);
    }
};
