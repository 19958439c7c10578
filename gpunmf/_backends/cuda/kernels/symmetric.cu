// BSUM: the cubic solve, the sweep of one colour, and the exact step along it.

// The nonnegative root of t³ + pt − q for p ≥ 0. Cardano's u − v is rewritten so that nothing
// cancels, and p and q are scaled so that p³ stays in range.
template <typename T>
__device__ __forceinline__ T root(T p, T q) {
    if (q <= 0) return 0;
    T unit = at_least(cbrt(q), sqrt(p));
    T a = p / unit / unit, reach = q / unit / unit, b = reach / unit;
    T u = cbrt(b / 2 + sqrt(b * b / 4 + a * a * a / 27)), v = a / (3 * u);
    T t = reach / (u * u + a / 3 + v * v), sum = t * t + p;
    return t + (q / sum - t) * (sum / (sum + 2 * t * t));  // Newton's step mends the rounding
}

template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
cubic_root(const T* p, const T* q, long long size, T* out) {
    long long stride = (long long)gridDim.x * THREADS;
    for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < size; i += stride)
        out[i] = root(p[i], q[i]);
}

// P = G − old oldᵀ, where `old` is the row as it still stands in E.
template <typename T>
struct WithoutRow {
    Owned<const T> G;
    const T* old;
    __device__ T operator()(int j, int l) const { return G(j, l) - old[j] * old[l]; }
};

template <typename T>
__device__ __forceinline__ void entrywise(WithoutRow<T> P, int k, T diagonal, Owned<T> x, Owned<T> b) {
    for (int j = 0; j < k; j++) {
        T norm = 0, pull = row_times(P, j, x, k, j);
        for (int l = lane(); l < k; l += WIDTH)
            if (l != j) norm += x[l] * x[l];
        norm = over_group(norm);
        if (j % WIDTH != lane()) continue;
        T p = P(j, j) + norm - diagonal;
        x[j] = root(at_least(p, T(0)), b[j] - pull - at_most(p, T(0)) * x[j]);
    }
}

template <typename T>
__device__ __forceinline__ void vectorwise(WithoutRow<T> P, int k, T diagonal, int repeats, Owned<T> x, Owned<T> b, Owned<T> v) {
    T S = 0;
    for (int l = lane(); l < k; l += WIDTH) {
        T sum = 0;
        for (int j = 0; j < k; j++) sum += P(j, l);
        S = at_least(sum - diagonal, S);
    }
    S = over_group(S, Larger());
    for (int repeat = 0; repeat < repeats; repeat++) {
        T norm = 0;
        for (int j = 0; j < k; j++) {
            T pull = row_times(P, j, x, k, -1);
            if (j % WIDTH != lane()) continue;
            v[j] = at_least(b[j] + (S + diagonal) * x[j] - pull, T(0));
            norm += v[j] * v[j];
        }
        norm = sqrt(over_group(norm));
        T scale = norm == 0 ? T(0) : root(S, norm) / norm;
        for (int l = lane(); l < k; l += WIDTH) x[l] = scale * v[l];
    }
}

// Updates n rows of E from `start`, in place. With `gather` the kernel forms their product with M
// itself, which is safe only if no two of them are neighbours; otherwise it reads `given`.
// Each block writes two partial sums: the slope along the change, and Σ M_ii ‖d_i‖².
template <typename T, typename I>
__global__ void __launch_bounds__(THREADS, 4)
propose_rows(T* E, long long size, long long start, const T* grams, int gather, const T* data, const I* indices,
             const I* indptr, const T* given, const T* diagonal, int repeats, T l1, T* old, T* change,
             long long n, int k, int placement, T* spill, double* partial) {
    DYNAMIC_SHARED(T, shared);
    Workspace<T> work(k, 4, placement, shared, spill);
    Owned<T> x = work[0], b = work[1], gradient = work[2];
    Owned<const T> G = stage_gram(grams, k, 4, placement, shared);
    T* factor = E + blockIdx.y * size * k;
    double slope = 0, square = 0;
    for (long long i = first_row(); i < n; i += row_stride()) {
        T* row = factor + (start + i) * k;
        long long at = (blockIdx.y * n + i) * k;
        for (int l = lane(); l < k; l += WIDTH) {
            T product = gather ? T(0) : given[at + l];
            if (gather)
                for (long long p = indptr[i]; p < indptr[i + 1]; p++)
                    product += data[p] * factor[(long long)indices[p] * k + l];
            x[l] = row[l];
            b[l] = product - diagonal[i] * x[l] - l1 / 4;
            gradient[l] = l1 - 4 * product;
        }
        for (int j = 0; j < k; j++) {
            T pull = row_times(G, j, x, k, -1);
            if (j % WIDTH == lane()) gradient[j] += 4 * pull;
        }
        WithoutRow<T> P = {G, row};
        if (repeats == 0) entrywise(P, k, diagonal[i], x, b);
        else vectorwise(P, k, diagonal[i], repeats, x, b, work[3]);
        __syncwarp(group_mask());  // every lane has finished reading the old row
        for (int l = lane(); l < k; l += WIDTH) {
            T d = x[l] - row[l];
            old[at + l] = row[l];
            change[at + l] = d;
            row[l] = x[l];
            slope += gradient[l] * d;
            square += diagonal[i] * d * d;
        }
    }
    slope = over_block(slope);
    square = over_block(square);
    if (threadIdx.x == 0) {
        partial[2 * block_number()] = slope;
        partial[2 * block_number() + 1] = square;
    }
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

// One block a restart. `halves` is oldᵀD and `squares` is DᵀD.
__global__ void __launch_bounds__(THREADS, 4)
block_step(const double* grams, const double* halves, const double* squares, const double* slopes,
           const double* couplings, int k, double* steps, double* updated, double* gains) {
    __shared__ double step;
    long long size = (long long)k * k, at = blockIdx.y * size;
    const double *G = grams + at, *half = halves + at, *B = squares + at;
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
