// The cubic solve of BSUM.
#include "common.cuh"

// The nonnegative root of t³ + pt − q for p ≥ 0. Cardano's u − v is rewritten so that nothing
// cancels, and p and q are scaled so that p³ stays in range. It is called from unrolled loops.
template <typename T>
__device__ __noinline__ T root(T p, T q) {
    if (q <= 0) return 0;
    T unit = at_least(cbrt(q), sqrt(p));
    T a = p / unit / unit, reach = q / unit / unit, b = reach / unit;
    T u = cbrt(b / 2 + sqrt(b * b / 4 + a * a * a / 27)), v = a / (3 * u);
    T t = reach / (u * u + a / 3 + v * v), sum = t * t + p;
    return t + (q / sum - t) * (sum / (sum + 2 * t * t));  // Newton's step mends the rounding
}

// Ends a proposal, whose two sums are the slope along the change and Σ M_ii ‖d_i‖².
INLINE void finish_proposal(double slope, double square, double* partial, int* tickets, double* sums) {
    slope = over_block(slope);
    square = over_block(square);
    if (threadIdx.x == 0) {
        partial[2 * block_number()] = slope;
        partial[2 * block_number() + 1] = square;
    }
    finish_sums(partial, 2, tickets, sums);
}
