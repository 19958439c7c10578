// Each row's exact Kullback-Leibler fit, as in cpu/newton_rows.py.
#include "active_set.cuh"

// A row of X, and the other factor.
template <typename T, typename I>
struct Entries {
    const T* values;
    const I* columns;
    int length, k;
    const double* other;
    __device__ const double* h(int entry) const { return other + (long long)columns[entry] * k; }
    // 0 where the entry is.
    __device__ double predicted(int entry, Vector w) const {
        double sum = 0;
        for (int j = 0; values[entry] > 0 && j < k; j++) sum += h(entry)[j] * w[j];
        return sum;
    }
};

INLINE Vector iterate(Row row) { return row.spare(0); }
INLINE Vector linear(Row row) { return row.spare(1); }

// It raises at once a prediction that is far too low, which Newton's steps only double.
template <typename X>
INLINE void multiplicative_step(Row row, X x, double l2) {
    Vector w = iterate(row), ratios = row.z();
    for (int j = 0; j < row.k; j++) ratios[j] = 0;
    for (int entry = 0; entry < x.length; entry++) {
        double p = x.predicted(entry, w), ratio = p > 0 ? x.values[entry] / p : 0;
        for (int j = 0; p > 0 && j < row.k; j++) ratios[j] += ratio * x.h(entry)[j];
    }
    for (int j = 0; j < row.k; j++) {
        double mass = w[j] * ratios[j], sum = linear(row)[j];
        w[j] = mass > 0 ? 2 * mass / (sum + sqrt(sum * sum + 4 * l2 * mass)) : 0;
    }
}

// The objective's quadratic model at the iterate, whose Hessian is Σ x h hᵀ / p².
template <typename X>
INLINE void set_model(Row row, X x, double l2) {
    Vector w = iterate(row);
    for (int j = 0; j < row.k; j++)
        for (int l = 0; l <= j; l++) row.G(j, l) = 0;
    for (int entry = 0; entry < x.length; entry++) {
        double p = x.predicted(entry, w);
        if (p > 0) add_outer_product(row, x.values[entry] / p / p, x.h(entry));
    }
    for (int j = 0; j < row.k; j++) {
        double pull = 0;
        for (int l = 0; l < row.k; l++) pull += row.G(j, l) * w[l];
        row.c()[j] = 2 * pull - linear(row)[j];
        row.w()[j] = w[j];
    }
    regularise(row, l2, 0);
}

// As `minimise`.
template <typename X>
INLINE int descend(Row row, X x, double l2) {
    Vector w = iterate(row), target = row.w();
    double leap = infinity();
    for (int step = 0; step < NEWTON_STEPS; step++) {
        if (leap > NEWTON_LEAP) multiplicative_step(row, x, l2);
        set_model(row, x, l2);
        int count = minimise(row, 0);
        double fall = leap = 0;
        for (int entry = 0; entry < x.length; entry++) {
            double p = x.predicted(entry, w), change = p > 0 ? x.predicted(entry, target) / p - 1 : 0;
            leap = at_least(leap, fabs(change));
            fall = at_least(fall, -change);
        }
        double held = fall > NEWTON_LEAP ? 1 - NEWTON_LEAP / fall : 0;
        for (int j = 0; j < row.k; j++) w[j] = target[j] + held * (w[j] - target[j]);
        if (leap <= NEWTON_SETTLED) {
            multiplicative_step(row, x, l2);  // which makes the prediction's total that of the row
            return count;
        }
    }
    return -1;
}

// It leaves out the entries that no component reaches, allowed or not.
template <typename X>
INLINE double objective_of(Row row, X x, double l2) {
    Vector w = iterate(row), ones = row.z();
    double sum = 0;
    for (int j = 0; j < row.k; j++) {
        sum += w[j] * (linear(row)[j] + l2 / 2 * w[j]);
        ones[j] = 1;
    }
    for (int entry = 0; entry < x.length; entry++)
        if (x.predicted(entry, ones) > 0) sum -= x.values[entry] * log(x.predicted(entry, w));
    return sum;
}

// In place, for one restart. Rows of `totals` are `apart`. The sum is the number of rows given up.
template <typename T, typename I, typename P>
KERNEL newton_rows(T* F, const T* values, const I* indices, const P* indptr, const double* other, const double* totals,
                   int apart, double l1, double l2, int appraises, double* objective, double* costs, long long n, int k,
                   double* workspace, double* partial, int* tickets, double* sums) {
    Row row(workspace, k);
    double unsolved = 0;
    for (long long i = first_item(); i < n; i += item_stride()) {
        Entries<T, I> x = {values + indptr[i], indices + indptr[i], small(indptr[i + 1] - indptr[i]), k, other};
        double mass = 0;
        for (int entry = 0; entry < x.length; entry++) mass += x.values[entry];

        take_start(row, F + i * k);
        bool any_allowed = false;
        for (int j = 0; j < k; j++) {
            double sum = linear(row)[j] = totals[i * apart + j] + l1;
            if (!(sum > 0)) row.allowed()[j] = 0;
            any_allowed |= row.allowed()[j] != 0;
            iterate(row)[j] = row.allowed()[j] != 0 ? at_least(row.w()[j], NEWTON_LIFT * mass / sum) : 0;
        }
        int count = any_allowed ? descend(row, x, l2) : 0;
        unsolved += count < 0;

        for (int j = 0; j < k; j++) F[i * k + j] = T(iterate(row)[j]);
        if (!appraises) continue;
        objective[i] = any_allowed ? objective_of(row, x, l2) : infinity();
        appraise(row, count, 0, costs + i * k);
    }
    finish_sum(unsolved, partial, tickets, sums);
}
