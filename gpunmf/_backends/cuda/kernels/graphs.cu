// The choice of a point's neighbours, and the colouring of a graph.
#include "common.cuh"

template <typename T>
struct Neighbour {
    T square;
    long long index;
    __device__ bool operator<(Neighbour other) const {
        return square < other.square || (square == other.square && index < other.index);
    }
};

// A point's nearest so far, in order. A whole warp calls `insert`, and moves 32 of them at a time.
template <typename T>
struct List {
    T* squares;
    long long* indices;
    int count;
    __device__ Neighbour<T> operator[](int place) const { return {squares[place], indices[place]}; }
    __device__ void set(int place, Neighbour<T> to) const {
        squares[place] = to.square;
        indices[place] = to.index;
    }
    __device__ void insert(Neighbour<T> fresh) const {
        _Pragma("unroll 1") for (int end = count; end > 0; end -= 32) {
            int place = end - 1 - small(threadIdx.x % 32);
            bool moves = place >= 0 && fresh < (*this)[place];
            Neighbour<T> next = moves && place > 0 && fresh < (*this)[place - 1] ? (*this)[place - 1] : fresh;
            __syncwarp(WHOLE_WARP);
            if (moves) set(place, next);
        }
        __syncwarp(WHOLE_WARP);
    }
};

// A warp takes a row of `inner`, the products of the points from `top` with those from `left`. The
// tile that holds the point itself comes first, and is read from that point on.
template <typename T>
KERNEL nearest(const T* inner, const T* norms, long long top, long long rows, long long left, int columns, int count,
               T infinity, T* squares, long long* indices) {
    long long row = first_item() / 32, own = top + row - left;
    if (row >= rows) return;
    List<T> list = {squares + row * count, indices + row * count, count};
    int lane = threadIdx.x % 32, self = own >= 0 && own < columns ? small(own) : -1;
    if (self >= 0) _Pragma("unroll 1") for (int place = lane; place < count; place += 32) list.set(place, {infinity, 0});
    __syncwarp(WHOLE_WARP);
    const T *line = inner + row * columns, *theirs = norms + left;
    T norm = norms[top + row], worst = list[count - 1].square;
    int middle = at_least(self, 0) / 32 * 32;
    _Pragma("unroll 1") for (int half = 0; half < 2; half++) {
        int end = half ? middle : columns;
        _Pragma("unroll 1") for (int first = half ? 0 : middle; first < end; first += 32) {
            unsigned j = at_most(first + lane, columns - 1);
            T square = at_least(norm + theirs[j] - 2 * line[j], T(0));
            unsigned votes = __ballot_sync(WHOLE_WARP, square <= worst);
            while (votes) {
                int chosen = 31 - __clz(votes), column = first + chosen;
                T its = __shfl_sync(WHOLE_WARP, square, chosen);
                if (column < columns && column != self) list.insert({its, left + column});
                worst = list[count - 1].square;
                votes &= ~(1u << chosen) & __ballot_sync(WHOLE_WARP, square <= worst);
            }
        }
    }
}

// A node whose earlier neighbours all have colours takes the first that none of them has. Those
// that are still waiting have -1, and the sum is their number.
template <typename I, typename P>
KERNEL colour_round(const I* indices, const P* indptr, long long n, const int* turns, const int* before, int* after,
                    double* partial, int* tickets, double* sums) {
    double waiting = 0;
    for (long long i = first_item(); i < n; i += item_stride()) {
        int colour = before[i];
        bool ready = colour < 0;
        unsigned long long taken = 0;
        for (long long p = indptr[i]; ready && p < indptr[i + 1]; p++) {
            if (turns[indices[p]] >= turns[i]) continue;
            int theirs = before[indices[p]];
            ready = theirs >= 0;
            if (ready && theirs < MOST_COLOURS) taken |= 1ull << theirs;
        }
        if (ready)
            for (colour = 0; colour < MOST_COLOURS && taken >> colour & 1;) colour++;
        after[i] = colour;
        waiting += colour < 0;
    }
    finish_sum(waiting, partial, tickets, sums);
}
