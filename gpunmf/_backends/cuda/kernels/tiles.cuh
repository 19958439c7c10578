// For the unrolled kernels, in which K, which is k padded, is a constant and rows are in registers.
//
// A block takes a tile of rows, which passes through shared memory so that global accesses
// coalesce. A few neighbouring lanes own a row, each every LANES-th pack of its columns.
#include "common.cuh"

template <typename T, int K, int OWN_BYTES = 64>
struct Tile {
    static constexpr int PACK = Pack<T>::SIZE;
    static constexpr int LANES = power_of_two_from((K * int(sizeof(T)) + OWN_BYTES - 1) / OWN_BYTES);
    static constexpr int OWN = K / LANES, ROWS = THREADS / LANES;
    static_assert(OWN % PACK == 0, "each lane needs whole packs");
    using Row = T[OWN];

    T entries[ROWS][K + 1];  // an odd pitch spreads rows over the banks

    static INLINE int lane() { return threadIdx.x % LANES; }
    static INLINE int row() { return threadIdx.x / LANES; }
    static INLINE int column(int slot) { return (slot / PACK * LANES + lane()) * PACK + slot % PACK; }
    static constexpr int owner(int column) { return column / PACK % LANES; }
    static constexpr int slot(int column) { return column / (PACK * LANES) * PACK + column % PACK; }
    static INLINE int rows_from(long long top, long long n) { return small(at_most(n - top, (long long)ROWS)); }

    // Calls visit(entry, its offset from the tile's first in global memory) for every real entry.
    template <typename Visit>
    INLINE void for_each(int rows, int k, Visit visit) {
        _Pragma("unroll 2") for (int i = threadIdx.x; i < rows * K; i += THREADS)
            if (i % K < k) visit(entries[i / K][i % K], i / K * k + i % K);
    }
    INLINE void load(const T* source, int rows, int k, Row& own) {
        __syncthreads();
        for_each(rows, k, [&](T& entry, int offset) { entry = source[offset]; });
        __syncthreads();
        UNROLL for (int s = 0; s < OWN; s++) {
            T entry = entries[row()][column(s)];
            own[s] = row() < rows && column(s) < k ? entry : T(0);
        }
    }
    template <typename Visit>
    INLINE void store(const Row& own, int rows, int k, Visit visit) {
        __syncthreads();
        UNROLL for (int s = 0; s < OWN; s++) entries[row()][column(s)] = own[s];
        __syncthreads();
        for_each(rows, k, visit);
    }
    // This lane's packs of a line of K in shared memory.
    static INLINE void read(const T* line, Row& own) {
        UNROLL for (int s = 0; s < OWN; s += PACK) {
            Pack<T> pack = pack_at(line + column(s));
            UNROLL for (int e = 0; e < PACK; e++) own[s + e] = pack.at[e];
        }
    }
    static INLINE T inner(const Row& a, const Row& b) {
        T even = a[0] * b[0], odd = a[1] * b[1];
        UNROLL for (int s = 2; s < OWN; s += 2) {
            even += a[s] * b[s];
            odd += a[s + 1] * b[s + 1];
        }
        return over_lanes<LANES>(even + odd);
    }
    static INLINE T times(const T* line, const Row& own) {
        Row part;
        read(line, part);
        return inner(part, own);
    }
};

// A restart's Gram matrix in shared memory, padded with zeros, and with its diagonal held apart.
template <typename T, int K>
struct alignas(16) SharedGram {
    T off_diagonal[K][K], diagonal[K];

    INLINE void load(const double* grams, int k) {
        const double* gram = grams + (long long)blockIdx.y * k * k;
        _Pragma("unroll 2") for (int i = threadIdx.x; i < K * K; i += THREADS) {
            int j = i / K, l = i % K;
            T value = j < k && l < k ? T(gram[j * k + l]) : T(0);
            off_diagonal[j][l] = j == l ? T(0) : value;
            if (j == l) diagonal[j] = value;
        }
        __syncthreads();
    }
};

// The same where it would not fit shared memory: `pad_gram` has written it to global memory.
template <typename T, int K>
static INLINE const SharedGram<T, K>& padded_gram(const double* grams, const T* padded, int k) {
    if constexpr (K > LARGEST_SHARED_GRAM) {
        return reinterpret_cast<const SharedGram<T, K>*>(padded)[blockIdx.y];
    } else {
        __shared__ SharedGram<T, K> G;
        G.load(grams, k);
        return G;
    }
}

// Stops the compiler from hoisting all of a Gram matrix out of a loop into registers, and spilling.
INLINE void forget_shared_memory() { __syncwarp(WHOLE_WARP); }
