// Coordinate descent over whole columns, each of which stays on the unit simplex.
#include "common.cuh"

// One block a restart, in place. A thread keeps to its own rows. `targets` has room for a column.
template <typename T>
KERNEL simplex_sweep(T* F, const double* grams, const T* cross, const double* counts, int fixed, long long n, int k,
                     double* targets) {
    const double* G = grams + (long long)blockIdx.y * k * k;
    T* f = F + blockIdx.y * n * k;
    const T* c = cross + blockIdx.y * n * k;
    double* target = targets + blockIdx.y * n;
    for (int sweep = 0; sweep < small(counts[blockIdx.y]); sweep++) {
        for (int j = fixed; j < k; j++) {
            for (long long i = threadIdx.x; i < n; i += THREADS) {
                double rest = c[i * k + j];
                for (int l = 0; l < k; l++) rest -= l == j ? 0 : G[(long long)j * k + l] * f[i * k + l];
                target[i] = rest / G[(long long)j * k + j];
            }
            // The threshold rises to the one that leaves a sum of 1 above it (Michelot 1986).
            double threshold = -1e308, count = double(n + 1);
            while (true) {
                double mass = 0, above = 0;
                for (long long i = threadIdx.x; i < n; i += THREADS) {
                    mass += target[i] > threshold ? target[i] : 0;
                    above += target[i] > threshold;
                }
                mass = over_block(mass);
                above = over_block(above);
                if (above >= count || above == 0) break;
                threshold = (mass - 1) / above;
                count = above;
            }
            for (long long i = threadIdx.x; i < n; i += THREADS) f[i * k + j] = T(at_least(target[i] - threshold, 0.0));
        }
    }
}
