// Each row's exact least-squares fit, unless a bound shows that it is already near enough.
#include "active_set.cuh"

template <typename T, typename U>
INLINE bool is_near(const T* f, const double* G, const U* cross, int k, double l1, double l2, double slack) {
    double mass = 0, square = 0;
    for (int j = 0; j < k; j++) {
        double slope = l1 + l2 * f[j] - cross[j], pivot = G[(long long)j * k + j] + l2;
        for (int l = 0; l < k; l++) slope += G[(long long)j * k + l] * f[l];
        if (pivot > 0 && (f[j] > 0 || slope < 0)) square += slope * slope / pivot;
        mass += f[j];
    }
    return sqrt(square) <= slack * mass;
}

INLINE double objective_of(Row row) {
    double sum = 0;
    for (int j = 0; j < row.k; j++) {
        double pull = 0;
        for (int i = 0; i < row.k; i++) pull += row.G(j, i) * row.w()[i];
        sum += row.w()[j] * (pull / 2 - row.c()[j]);
    }
    return sum;
}

// In place. Unless it is `masked`, the arrays from `other` to `complement` are not read.
// The sum is the number of rows that were given up.
template <typename T, typename U, typename I, typename P>
KERNEL exact_rows(T* F, const double* grams, const U* cross, int masked, const double* other, long long m,
                  const T* weights, const I* indices, const P* indptr, const T* complement, double l1, double l2,
                  double total, double slack, int appraises, double* objective, double* costs, long long n, int k,
                  double* workspace, double* partial, int* tickets, double* sums) {
    Row row(workspace, k);
    const double* full = grams + (long long)blockIdx.y * k * k;
    double unsolved = 0;
    for (long long i = first_item(); i < n; i += item_stride()) {
        long long at = (blockIdx.y * n + i) * k;
        if (slack > 0 && is_near(F + at, full, cross + at, k, l1, l2, slack)) continue;
        double whole = masked ? complement[i] : 1;
        for (int j = 0; j < k; j++)
            for (int l = 0; l <= j; l++) row.G(j, l) = whole * full[(long long)j * k + l];
        if (masked) {
            for (long long p = indptr[i]; p < indptr[i + 1]; p++)
                add_outer_product(row, weights[p], other + (blockIdx.y * m + indices[p]) * k);
            for (int j = 0; j < k; j++)  // a pivot that is only what a subtraction left
                if (row.G(j, j) <= DEAD_PIVOT * 0x1p-52 * whole * full[(long long)j * k + j]) row.G(j, j) = 0;
        }
        double shift = regularise(row, l2, total), mass = 0;
        take_start(row, F + at);
        for (int j = 0; j < k; j++) row.c()[j] = cross[at + j] - l1 + shift;
        int count = minimise(row, total);
        unsolved += count < 0;

        for (int j = 0; j < k; j++) mass += row.w()[j];
        for (int j = 0; j < k; j++) F[at + j] = T(row.w()[j] * (total != 0 && mass > 0 ? total / mass : 1));
        if (!appraises) continue;
        objective[blockIdx.y * n + i] = total != 0 && mass == 0 ? infinity() : objective_of(row);
        appraise(row, count, total, costs + at);
    }
    finish_sum(unsolved, partial, tickets, sums);
}
