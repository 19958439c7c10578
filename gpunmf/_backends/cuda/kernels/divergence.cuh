// One entry's part in a β-divergence and its gradient. The launcher defines the forms' numbers.
#include "common.cuh"

// See `protocol.Guard`.
template <typename T>
struct Divergence {
    T beta, floor, unreached, tiny;
    bool measure;
};

// x p^(β−2), p^(β−1), and the entry's share of the divergence (for β = 1, of Σ x log(x / p)).
template <typename T>
struct Terms {
    T over, under, share;
};

// Roots serve where they can, and give forms of the divergence that do not cancel.
template <int FORM, typename T>
INLINE Terms<T> terms(T x, T product, Divergence<T> how) {
    T p = at_least(product, how.floor), beta = how.beta;
    bool reached = product > 0;
    Terms<T> t = {0, 0, 0};
    if constexpr (FORM == KULLBACK_LEIBLER) {
        t.over = reached ? x / p : T(0);
        if (how.measure) t.share = x * log(at_least(t.over, how.tiny));
    } else if constexpr (FORM == ITAKURA_SAITO) {
        t.under = reached ? 1 / p : T(0);
        t.over = x * t.under * t.under;
        if (how.measure) t.share = x * t.under - 1 - log(x * t.under);
    } else if constexpr (FORM == ONE_HALF) {
        t.under = reached ? 1 / sqrt(p) : T(0);
        t.over = x * t.under * t.under * t.under;
        if (how.measure) t.share = 2 * (sqrt(x) - p * t.under) * (sqrt(x) - p * t.under) * t.under;
    } else if constexpr (FORM == THREE_HALVES) {
        t.under = reached ? sqrt(p) : T(0);
        t.over = reached ? x / t.under : T(0);
        if (how.measure) t.share = T(2.0 / 3) * (sqrt(x) - t.under) * (sqrt(x) - t.under) * (2 * sqrt(x) + t.under);
    } else {
        t.under = reached ? exp2((beta - 1) * log2(p)) : T(0);
        t.over = reached ? x / p * t.under : T(0);
        if (how.measure)
            t.share = ((x > 0 ? exp2(beta * log2(x)) : T(0)) + t.under * ((beta - 1) * p - beta * x)) / (beta * (beta - 1));
    }
    if (how.measure && !reached && beta <= 1) t.share = x > 0 ? x * how.unreached : T(0);
    return t;
}
