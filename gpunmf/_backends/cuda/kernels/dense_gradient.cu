// The gradient of a β-divergence from a dense X. W Hᵀ exists only in registers.
#include "tiles.cuh"
#include "divergence.cuh"

// A block takes a tile of rows against a span of columns, DEPTH at a time. The results have shape
// (restarts, spans, n, k). If `transposed`, X is in memory as its transpose.
template <typename T, int K, int FORM>
KERNEL dense_gradient(const T* X, int transposed, long long m, long long span, const T* F, const T* other, T beta,
                      T least, T unreached, T tiny, int measure, T* numerator, T* denominator, long long n, int k,
                      double* partial, int* tickets, double* sums) {
    using Rows = Tile<T, K>;
    constexpr int DEPTH = 128 / sizeof(T), ROWS = Rows::ROWS;
    __shared__ Rows tile;
    __shared__ T values[DEPTH][ROWS + 1];
    __shared__ Pack<T> lines[DEPTH * K / Rows::PACK];
    T* H = lines[0].at;
    Divergence<T> how = {beta, least, unreached, tiny, measure != 0};
    long long spans = (m + span - 1) / span, items = (n + ROWS - 1) / ROWS * spans;
    double loss = 0;

    for (long long item = blockIdx.x; item < items; item += gridDim.x) {
        long long top = item / spans * ROWS, first = item % spans * span, end = at_most(first + span, m);
        int rows = Rows::rows_from(top, n);
        typename Rows::Row f, over = {}, under = {};
        tile.load(F + (blockIdx.y * n + top) * k, rows, k, f);
        for (long long left = first; left < end; left += DEPTH) {
            int depth = small(at_most(end - left, (long long)DEPTH));
            const T* corner = X + (transposed ? left * n + top : top * m + left);
            const T* h = other + (blockIdx.y * m + left) * k;
            __syncthreads();
            _Pragma("unroll 2") for (int i = threadIdx.x; i < DEPTH * ROWS; i += THREADS) {
                int row = transposed ? i % ROWS : i / DEPTH, d = transposed ? i / ROWS : i % DEPTH;
                values[d][row] = row < rows && d < depth ? corner[transposed ? d * n + row : row * m + d] : T(0);
            }
            _Pragma("unroll 1") for (int i = threadIdx.x; i < depth * K; i += THREADS)
                H[i] = i % K < k ? h[i / K * k + i % K] : T(0);
            __syncthreads();

            T shares = 0;
            _Pragma("unroll 1") for (int d = 0; d < depth; d++) {
                typename Rows::Row line;
                Rows::read(H + d * K, line);
                Terms<T> t = terms<FORM>(values[d][Rows::row()], Rows::inner(line, f), how);
                shares += t.share;
                UNROLL for (int s = 0; s < Rows::OWN; s++) {
                    over[s] += t.over * line[s];
                    if (FORM != KULLBACK_LEIBLER) under[s] += t.under * line[s];
                }
            }
            if (Rows::lane() == 0) loss += shares;
        }
        long long at = ((blockIdx.y * spans + item % spans) * n + top) * k;
        tile.store(over, rows, k, [&](T x, int offset) { numerator[at + offset] = x; });
        if (FORM != KULLBACK_LEIBLER) tile.store(under, rows, k, [&](T x, int offset) { denominator[at + offset] = x; });
    }
    finish_sum(loss, partial, tickets, sums);
}

// For a large k, where the products are best left to cuBLAS. `over` comes in as W Hᵀ.
template <typename T, int FORM>
KERNEL dense_terms(const T* X, long long size, T beta, T least, T unreached, T tiny, int measure, T* over, T* under,
                   double* partial, int* tickets, double* sums) {
    Divergence<T> how = {beta, least, unreached, tiny, measure != 0};
    double loss = 0;
    for (long long i = first_item(); i < size; i += item_stride()) {
        long long at = blockIdx.y * size + i;
        Terms<T> t = terms<FORM>(X[i], over[at], how);
        over[at] = t.over;
        if (FORM != KULLBACK_LEIBLER) under[at] = t.under;
        loss += t.share;
    }
    finish_sum(loss, partial, tickets, sums);
}
