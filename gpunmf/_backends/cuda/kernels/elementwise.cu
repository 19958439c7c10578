// Entry-by-entry work on factors. They compile as one module, where CuPy would compile many.
#include "common.cuh"

// Calls visit(place in the whole array, place in an operand of one row) for a restart's entries.
template <typename Visit>
INLINE void for_entries(long long size, int k, Visit visit) {
    int column = small(blockIdx.x * THREADS + threadIdx.x) % k, step = small(gridDim.x * THREADS) % k;
    for (long long i = first_item(); i < size; i += item_stride()) {
        visit(blockIdx.y * size + i, (long long)blockIdx.y * k + column);
        column += column + step < k ? step : step - k;
    }
}

template <typename T>
KERNEL multiplicative(const T* F, const T* numerator, const T* denominator, int one_row, long long size, int k,
                      T l1, T l2, T exponent, T least, T* out) {
    for_entries(size, k, [&](long long at, long long in_row) {
        T under = denominator[one_row ? in_row : at] + l1 + l2 * F[at];
        T ratio = under <= 0 ? T(0) : numerator[at] / under;
        T x = F[at] * (exponent == 1 ? ratio : exponent == T(0.5) ? sqrt(ratio) : pow(ratio, exponent));
        out[at] = x > 0 && x < least ? least : x;
    });
}

template <typename T>
KERNEL extrapolate_geometrically(const T* F, const T* previous, const double* momentum, long long size, T least, T* out) {
    T weight = T(momentum[blockIdx.y]), leap = T(LARGEST_LEAP);
    for_entries(size, 1, [&](long long at, long long) {
        T rise = at_most(at_least(weight * (F[at] - previous[at]) / (F[at] + previous[at] + least), -leap), leap);
        out[at] = at_least(F[at] * (1 + rise) / (1 - rise), least);
    });
}

// a A + b B, where a has one row and b is a number; what is below `least` becomes `fill`.
template <typename T>
KERNEL combine(const T* A, const double* a, const T* B, T b, long long size, int k, T least, T fill, T* out) {
    for_entries(size, k, [&](long long at, long long in_row) {
        T x = T(a[in_row]) * A[at] + (b == 0 ? T(0) : b * B[at]);
        out[at] = x < least ? fill : x;
    });
}

template <typename T>
KERNEL overwrite(T* target, const T* source, const int* chosen, long long size) {
    if (chosen[blockIdx.y]) for_entries(size, 1, [&](long long at, long long) { target[at] = source[at]; });
}

// Rows of E, from entry `start` of each restart's `whole`, become old + length · change.
template <typename T>
KERNEL move_rows(T* E, long long whole, long long start, const T* old, const T* change, const double* lengths, long long size) {
    T length = T(lengths[blockIdx.y]);
    for_entries(size, 1, [&](long long at, long long) {
        E[at + blockIdx.y * (whole - size) + start] = old[at] + length * change[at];
    });
}

template <typename T>
KERNEL pad_rows(const T* F, long long rows, int k, int width, T* out) {
    for (long long i = first_item(); i < rows * width; i += item_stride())
        out[i] = i % width < k ? F[i / width * k + i % width] : T(0);
}

// X / root / root in float64, which is exact for a power of 2 and keeps subnormal entries.
template <typename T, typename U>
KERNEL divide(const T* X, long long size, double root, U* out) {
    for (long long i = first_item(); i < size; i += item_stride()) out[i] = U(widened(X[i]) / root / root);
}

// A warp adds some pieces, in order, to one row of `target`. Each task is that row, the first
// piece, the distance between pieces and their number.
template <typename T>
KERNEL add_pieces(const T* pieces, long long count, const long long* tasks, long long n, int k, T* target, long long rows) {
    if (first_item() / 32 >= n) return;
    const long long* task = tasks + first_item() / 32 * 4;
    long long row = task[0], first = task[1], stride = task[2], terms = task[3];
    for (int l = threadIdx.x % 32; l < k; l += 32) {
        double sum = target[(blockIdx.y * rows + row) * k + l];
        for (long long i = 0; i < terms; i++) sum += pieces[(blockIdx.y * count + first + i * stride) * k + l];
        target[(blockIdx.y * rows + row) * k + l] = T(sum);
    }
}

template <typename T>
KERNEL draw(long long key, long long offset, long long size, double scale, T* out) {
    for (long long i = first_item(); i < size; i += item_stride()) {
        unsigned long long z = (unsigned long long)(offset + i) * MIX_STEP + key;
        z = (z ^ z >> 30) * MIX_FIRST;
        z = (z ^ z >> 27) * MIX_SECOND;
        z ^= z >> 31;
        int sum = small((z & 0xFFFF) + (z >> 16 & 0xFFFF) + (z >> 32 & 0xFFFF) + (z >> 48)) - DRAW_MEAN;
        out[i] = T(at_least(sum, -sum) * scale);
    }
}
