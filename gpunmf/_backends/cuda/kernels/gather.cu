// X @ other for a CSR matrix X or, with RATIOS, (X ⊘ F otherᵀ) @ other;
// with MEASURE, also Σ x log(x / p).
//
// A warp takes a chunk of at most CHUNK entries of one row. The first n warps take each row's first
// chunk, and write the row. The others take the `extra` chunks, each listed as a row, a first
// entry and a place in `pieces`, which `add_pieces` adds to their rows in a fixed order.
// A few lanes take an entry, and read its row of `other`, which is padded to K, in whole packs.
#include "divergence.cuh"

template <typename T, typename I, typename P, int K, int RATIOS, int MEASURE>
KERNEL gather(const T* data, const I* indices, const P* indptr, long long n, const long long* extra, long long extras,
              const T* other, long long m, int k, const T* F, T least, T unreached, T tiny, T* out,
              T* pieces, double* losses) {
    constexpr int PACK = Pack<T>::SIZE, PACKS = K / PACK;
    constexpr int LANES = PACKS > 64 ? 32 : power_of_two_from((PACKS + 1) / 2), OWN = (PACKS + LANES - 1) / LANES;
    long long chunk = first_item() / 32;
    if (chunk >= n + extras) return;
    long long row = chunk < n ? chunk : extra[3 * (chunk - n)];
    long long first = chunk < n ? (long long)indptr[row] : extra[3 * (chunk - n) + 1];
    int size = small(at_most(indptr[row + 1] - first, (long long)CHUNK)), lane = threadIdx.x % 32, part = lane % LANES;
    // In bytes, and with an unsigned index, so that a row's address is one multiply and one add.
    using Index = decltype(I() + 0u);
    const char* lines = reinterpret_cast<const char*>(other + blockIdx.y * m * K + part * PACK);
    auto column = [&](int v, int e) { return (v * LANES + part) * PACK + e; };
    auto owns = [&](int v) { return (v + 1) * LANES <= PACKS || v * LANES + part < PACKS; };

    Pack<T> sums[OWN] = {}, f[OWN] = {}, h[OWN] = {};
    if (RATIOS) UNROLL for (int v = 0; v < OWN; v++) UNROLL for (int e = 0; e < PACK; e++)
        if (column(v, e) < k) f[v].at[e] = F[(blockIdx.y * n + row) * k + column(v, e)];
    T loss = 0;
    _Pragma("unroll 1") for (int done = 0; done < size; done += 32) {
        // Lanes past the end repeat the chunk's first column, with a value of 0.
        bool inside = done + lane < size;
        long long p = first + (inside ? done + lane : 0);
        T value = inside ? data[p] : T(0), my_product = 0;
        Index index = Index(indices[p]);
        _Pragma("unroll 4") for (int turn = 0; turn < LANES; turn++) {
            T x = LANES == 1 ? value : __shfl_sync(WHOLE_WARP, value, turn, LANES);
            Index j = LANES == 1 ? index : __shfl_sync(WHOLE_WARP, index, turn, LANES);
            const T* line = reinterpret_cast<const T*>(lines + (unsigned long long)j * (K * sizeof(T)));
            UNROLL for (int v = 0; v < OWN; v++)
                if (owns(v)) h[v] = pack_at(line + v * LANES * PACK);
            if (RATIOS) {
                T product = 0;
                UNROLL for (int v = 0; v < OWN; v++) UNROLL for (int e = 0; e < PACK; e++) product = fma(f[v].at[e], h[v].at[e], product);
                product = over_lanes<LANES>(product);
                if (MEASURE && turn == part) my_product = product;
                x = (product > 0 ? x : T(0)) / fmax(product, least);
            }
            UNROLL for (int v = 0; v < OWN; v++) UNROLL for (int e = 0; e < PACK; e++) sums[v].at[e] += x * h[v].at[e];
        }
        if (MEASURE) loss += terms<KULLBACK_LEIBLER>(value, my_product, {1, least, unreached, tiny, true}).share;
    }

    T* target = chunk < n ? out + (blockIdx.y * n + chunk) * k
                          : pieces + (blockIdx.y * extras + extra[3 * (chunk - n) + 2]) * k;
    UNROLL for (int v = 0; v < OWN; v++) UNROLL for (int e = 0; e < PACK; e++)
        UNROLL for (int step = LANES; step < 32; step *= 2) sums[v].at[e] += __shfl_xor_sync(WHOLE_WARP, sums[v].at[e], step);
    UNROLL for (int v = 0; v < OWN; v++) {
        if (lane >= LANES || !owns(v)) continue;
        if (k == K) *reinterpret_cast<Pack<T>*>(target + column(v, 0)) = sums[v];
        else UNROLL for (int e = 0; e < PACK; e++)
            if (column(v, e) < k) target[column(v, e)] = sums[v].at[e];
    }
    if (MEASURE) {
        double total = over_lanes<32>(double(loss));
        if (lane == 0) losses[blockIdx.y * (n + extras) + chunk] = total;
    }
}
