// Work on k × k matrices, and the cubic solve alone for checking it.
#include "cubic.cuh"

// max_i (G v)_i / v_i after a few power steps. One block a restart; `vectors` has room for two.
KERNEL lipschitz(const double* grams, int k, double* vectors, double* bounds) {
    const double* G = grams + (long long)blockIdx.y * k * k;
    double *v = vectors + 2LL * blockIdx.y * k, *image = v + k, top = 0;
    for (int j = threadIdx.x; j < k; j += THREADS) v[j] = 1;
    for (int step = 0; step <= POWER_STEPS; step++) {
        __syncthreads();
        top = 0;
        for (int j = threadIdx.x; j < k; j += THREADS) {
            double sum = 0;  // G is symmetric, and reading down a column coalesces
            for (int l = 0; l < k; l++) sum += G[(long long)l * k + j] * v[l];
            image[j] = sum;
            top = at_least(step < POWER_STEPS ? sum : sum / v[j], top);
        }
        top = over_block(top, Larger());
        for (int j = threadIdx.x; j < k; j += THREADS) v[j] = at_least(image[j] / (top > 0 ? top : 1), 1e-30);
    }
    if (threadIdx.x == 0) bounds[blockIdx.y] = top;
}

template <typename T>
KERNEL cubic_root(const T* p, const T* q, long long size, T* out) {
    long long stride = (long long)gridDim.x * THREADS;
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < size; i += stride)
        out[i] = root(p[i], q[i]);
}

struct Quartic {
    double c1, c2, c3, c4;
    __device__ double operator()(double t) const { return t * (c1 + t * (c2 + t * (c3 + t * c4))); }
    // The minimiser on an interval where the quartic is convex; exactly `high` if it falls there.
    __device__ double descend(double low, double high) const {
        for (int done = 0; done < BISECTIONS; done++) {
            double t = done ? (low + high) / 2 : high;
            if (c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4)) < 0) low = t;
            else high = t;
        }
        return low;
    }
};

// One block a restart. `products` has each restart's oldᵀD and then its DᵀD.
KERNEL block_step(const double* grams, const double* products, const double* slopes,
           const double* couplings, int k, double* steps, double* updated, double* gains) {
    __shared__ double step;
    long long size = (long long)k * k, at = blockIdx.y * size;
    const double *G = grams + at, *half = products + 2 * at, *B = half + size;
    double c2 = 0, c3 = 0, c4 = 0;
    for (long long i = threadIdx.x; i < size; i += THREADS) {
        double a = half[i] + half[i % k * k + i / k];
        c2 += a * a + 2 * G[i] * B[i];
        c3 += 2 * a * B[i];
        c4 += B[i] * B[i];
    }
    Quartic f = {slopes[blockIdx.y], over_block(c2) - 2 * couplings[blockIdx.y], over_block(c3), over_block(c4)};
    if (threadIdx.x == 0) {
        double lead = f.c4 > 0 ? 12 * f.c4 : 1, spread = sqrt(at_least(9 * f.c3 * f.c3 - 24 * f.c4 * f.c2, 0.0));
        double left = f.descend(0, at_most(at_least((-3 * f.c3 - spread) / lead, 0.0), 1.0));
        double right = f.descend(at_most(at_least((-3 * f.c3 + spread) / lead, 0.0), 1.0), 1);
        steps[blockIdx.y] = step = f(right) < f(left) ? right : left;
        gains[blockIdx.y] = f(step);
    }
    __syncthreads();
    for (long long i = threadIdx.x; i < size; i += THREADS)
        updated[at + i] = G[i] + step * (half[i] + half[i % k * k + i / k] + step * B[i]);
}

// Each restart's Gram matrix as tiles.cuh's SharedGram: `width` lines with no diagonal, and then that.
template <typename T>
KERNEL pad_gram(const double* grams, int k, int width, T* padded) {
    const double* gram = grams + (long long)blockIdx.y * k * k;
    long long size = (width + 1) * width;
    for (long long i = first_item(); i < size; i += item_stride()) {
        long long line = i / width, l = i % width, j = line == width ? l : line;
        padded[blockIdx.y * size + i] = j < k && l < k && line != l ? T(gram[j * k + l]) : T(0);
    }
}
