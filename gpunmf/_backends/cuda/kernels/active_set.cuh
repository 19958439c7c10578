// One row's exact minimum of ½ wᵀGw − cᵀw over w ≥ 0, in float64, and with Σw fixed if asked.
// This is the active-set method of Lawson and Hanson (1974), as in cpu/active_set.py.
//
// A thread takes a row. Its arrays are interleaved with the other threads', so loads coalesce.
#include "common.cuh"

// NVRTC has no header with it, and refuses a constant that overflows.
INLINE double infinity() { return 1e308 * double(gridDim.x + 1); }

struct Vector {
    double* first;
    __device__ double& operator[](long long i) const { return first[i * THREADS]; }
};

// G = LLᵀ among the components that are `used`. Both keep their lower halves alone.
struct Row {
    double* base;
    int k;
    __device__ Row(double* workspace, int k) : k(k) {
        base = workspace + block_number() * THREADS * k * (k + 1 + ROW_VECTORS) + threadIdx.x;
    }
    __device__ Vector vector(int which) const { return {base + (long long)which * k * THREADS}; }
    __device__ Vector c() const { return vector(0); }
    __device__ Vector w() const { return vector(1); }
    __device__ Vector allowed() const { return vector(2); }
    __device__ Vector of_c() const { return vector(3); }     // L⁻¹c
    __device__ Vector of_ones() const { return vector(4); }  // L⁻¹1
    __device__ Vector z() const { return vector(5); }        // the minimum with no bounds
    __device__ Vector places() const { return vector(6); }
    __device__ Vector spare(int which) const { return vector(7 + which); }
    __device__ int used(int a) const { return small(places()[a]); }
    __device__ double& G(int i, int j) const {
        return vector(ROW_VECTORS)[i > j ? (long long)i * (i + 1) / 2 + j : (long long)j * (j + 1) / 2 + i];
    }
    __device__ Vector L(int a) const { return {&vector(ROW_VECTORS)[((long long)k * (k + 1) + (long long)a * (a + 1)) / 2]}; }
};

INLINE double dot(Vector a, Vector b, int count) {
    double sum = 0;
    _Pragma("unroll 1") for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

// With a total, a constant is added to all of G, which makes up for a component that is zero.
// Returns what c must gain for the objective to stay the same.
INLINE double regularise(Row row, double l2, double total) {
    double least = infinity();
    for (int j = 0; j < row.k; j++) {
        double pivot = row.G(j, j) += l2;
        if (pivot > 0 && pivot < least) least = pivot;
    }
    double constant = total == 0 ? 0 : least < infinity() ? least : 1;
    for (int j = 0; j < row.k; j++) {
        for (int i = 0; total != 0 && i <= j; i++) row.G(j, i) += constant;
        row.G(j, j) *= 1 + EXACT_RIDGE;
    }
    return constant * total / 2;
}

// line ← L⁻¹ line; returns its squared length.
INLINE double substitute(Row row, Vector line, int count) {
    for (int b = 0; b < count; b++) line[b] = (line[b] - dot(row.L(b), line, b)) / row.L(b)[b];
    return dot(line, line, count);
}

INLINE void extend(Row row, int a) {
    int j = row.used(a);
    Vector line = row.L(a);
    for (int b = 0; b < a; b++) line[b] = row.G(j, row.used(b));
    double pivot = row.G(j, j);
    line[a] = sqrt(at_least(pivot - substitute(row, line, a), EXACT_RIDGE * pivot / 2));
    row.of_c()[a] = (row.c()[j] - dot(line, row.of_c(), a)) / line[a];
    row.of_ones()[a] = (1 - dot(line, row.of_ones(), a)) / line[a];
}

// Returns the multiplier of the total.
INLINE double solve_unbounded(Row row, int count, double total) {
    Vector z = row.z(), ones = row.of_ones();
    double multiplier = total == 0 ? 0 : (dot(ones, row.of_c(), count) - total) / dot(ones, ones, count);
    for (int a = 0; a < count; a++) z[a] = row.of_c()[a] - multiplier * ones[a];
    for (int a = count - 1; a >= 0; a--) {
        double value = z[a] /= row.L(a)[a];
        for (int b = 0; b < a; b++) z[b] -= value * row.L(a)[b];
    }
    if (total != 0 && count == 1) z[0] = total;  // whatever has cancelled
    return multiplier;
}

// The unused component with the steepest descent, or −1 at the minimum.
INLINE int entering(Row row, int count, double multiplier) {
    int chosen = -1;
    double steepest = 0;
    for (int j = 0; j < row.k; j++) {
        if (row.allowed()[j] == 0 || row.w()[j] != 0) continue;
        double pull = 0, c = row.c()[j];
        for (int a = 0; a < count; a++) pull += row.z()[a] * row.G(row.used(a), j);
        double descent = c - multiplier - pull, gain = descent * descent / row.G(j, j);
        if (descent > EXACT_NOISE * (fabs(c) + fabs(multiplier) + pull) && gain > steepest) {
            chosen = j;
            steepest = gain;
        }
    }
    return chosen;
}

// Lists the start's components, and returns their number.
INLINE int begin(Row row, double total) {
    int count = 0, spare = -1;
    for (int j = 0; j < row.k; j++) {
        if (!(row.G(j, j) > 0)) row.allowed()[j] = 0;
        if (row.allowed()[j] != 0 && row.w()[j] > 0) {
            row.c()[j] += EXACT_RIDGE * row.G(j, j) * row.w()[j];
            row.places()[count++] = j;
        } else {
            row.w()[j] = 0;
            if (row.allowed()[j] != 0) spare = j;
        }
    }
    if (total != 0 && count == 0 && spare >= 0) row.places()[count++] = spare;
    return count;
}

// From w, and into it. Returns how many components are used, or −1 if it gave up.
INLINE int minimise(Row row, double total) {
    Vector w = row.w(), z = row.z();
    int count = begin(row, total), factored = 0;
    if (total != 0 && count == 0) return 0;
    bool feasible = false;
    for (int pivots = 0; pivots < PIVOTS_EACH * (row.k + 1); pivots++) {
        for (; factored < count; factored++) extend(row, factored);
        double multiplier = solve_unbounded(row, count, total);

        int leaving = -1;
        double step = 2;
        for (int a = 0; a < count; a++) {
            double held = w[row.used(a)], reach = z[a] > 0 ? 2 : held > 0 ? held / (held - z[a]) : 0;
            if (reach < step) {
                leaving = a;
                step = reach;
            }
        }
        if (feasible && step == 0) return count - 1;  // the one that entered has only rounding to gain

        int kept = 0;
        for (int a = 0; a < count; a++) {
            int j = row.used(a);
            double value = !feasible || leaving < 0 ? z[a] : a == leaving ? 0 : w[j] + step * (z[a] - w[j]);
            w[j] = at_least(value, 0.0);
            if (value > 0) row.places()[kept++] = j;
            else factored = at_most(factored, a);
        }
        count = kept;
        if (leaving >= 0) continue;
        feasible = true;
        int next = entering(row, count, multiplier);
        if (next < 0) return count;
        row.places()[count++] = next;
    }
    return -1;
}

// What the objective would rise by without each used component, were the rest unbounded.
INLINE void appraise(Row row, int count, double total, double* costs) {
    Vector line = row.z(), ones = row.of_ones();
    for (int j = 0; j < row.k; j++) costs[j] = infinity();
    for (int a = 0; a < count; a++) {
        for (int b = 0; b < count; b++) line[b] = a == b;
        double variance = substitute(row, line, count), overlap = dot(line, ones, count), held = row.w()[row.used(a)];
        if (total != 0) variance -= overlap * overlap / dot(ones, ones, count);
        if (variance > 0 && (count > 1 || total == 0)) costs[row.used(a)] = held * held / variance / 2;
    }
}

template <typename T>
INLINE void take_start(Row row, const T* start) {
    for (int j = 0; j < row.k; j++) {
        row.allowed()[j] = start[j] >= 0;
        row.w()[j] = at_least(double(start[j]), 0.0);
    }
}

INLINE void add_outer_product(Row row, double weight, const double* h) {
    for (int j = 0; j < row.k; j++) {
        double scaled = weight * h[j];
        for (int i = 0; scaled != 0 && i <= j; i++) row.G(j, i) += scaled * h[i];
    }
}
