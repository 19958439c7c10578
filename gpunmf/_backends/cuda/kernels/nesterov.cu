// NeNMF's whole inner loop in one launch, for any k.
#include "groups.cuh"

// The gradient is linear, so the step from the extrapolated point mixes two plain steps, and one
// product with G serves both the step and the stopping test. Each block counts its slow rows.
template <typename T>
KERNEL nesterov(const T* F, const T* grams, const T* cross, T l1, const double* bounds, const double* tolerances,
         int steps, T* out, long long n, int k, int placement, T* spill, double* partial, int* tickets, double* sums) {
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
                T stepped = f[l] - move[l];
                f[l] = at_least(stepped + momentum * (stepped - last[l]), T(0));
                last[l] = stepped;
            }
            T next = (1 + sqrt(4 * alpha * alpha + 1)) / 2;
            momentum = (alpha - 1) / next;
            alpha = next;
        }
        for (int l = lane(); l < k; l += WIDTH) out[at + l] = f[l];
    }
    finish_sum(slow, partial, tickets, sums);
}
