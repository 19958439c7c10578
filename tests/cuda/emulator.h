// Runs CUDA kernels on the CPU: one fibre for each CUDA thread, one block after another.
//
// Under ThreadSanitizer a switch of fibres orders nothing. Only barriers, __syncwarp and the
// edges of a block do, so a missing barrier is reported as a race. Odd and even blocks then run
// on two threads, which exposes races between blocks too.
#pragma once
#include <pthread.h>
#include <sched.h>

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <utility>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define IF_TSAN(...) __VA_ARGS__
#else
#define IF_TSAN(...)
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#define IF_ASAN(...) __VA_ARGS__
#else
#define IF_ASAN(...)
#endif

// The scheduler's own state is shared by all fibres on purpose.
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline)) static

namespace emulator {

enum Result { OK, BAD_LAUNCH, LANE_MISSING, BARRIERS_DIVERGE, FENCE_MISSING };
enum Status { READY, AT_BARRIER, AT_SHUFFLE, FINISHED };
constexpr size_t STACK_BYTES = 64 * 1024, SHARED_LIMIT = 48 * 1024;

struct Index { unsigned x, y; };
struct Launch {
    Index grid;
    unsigned threads;
    size_t shared_bytes;
    void (*body)(void**);
    void** arguments;
};
struct Fibre {
    void* context;
    char* stack;
    void* sanitizer;
    Status status;
    int line;                    // of the barrier at which it waits
    unsigned mask, source;       // of its shuffle
    uint64_t offered, received;
    unsigned barriers, syncwarps;
    bool fenced;                 // since the block began, or since its last atomic
    char warp_tokens[2];
};
struct Worker {
    const Launch* launch;
    Fibre* fibres;
    Index block;
    unsigned thread;
    void* shared;
    void* context;
    void* sanitizer;
    const void* stack;
    size_t stack_bytes;
    bool had_atomic, lacks_fence;
    // Addresses that ThreadSanitizer synchronises on. Alternating two keeps barriers apart.
    char start_token, end_token, barrier_tokens[2];
};
static IF_TSAN(thread_local) Worker worker;

UNWATCHED Index thread_index() { return {worker.thread, 0}; }
UNWATCHED Index block_index() { return {worker.block.x, worker.block.y}; }
UNWATCHED Index grid_size() { return {worker.launch->grid.x, worker.launch->grid.y}; }
UNWATCHED void* dynamic_shared() { return worker.shared; }

// Switches stacks, saving the registers that a callee must keep. swapcontext makes a system call.
extern "C" void switch_to(void*& from, void* to);
asm(".pushsection .text; switch_to: push %rbp; push %rbx; push %r12; push %r13; push %r14;"
    "push %r15; mov %rsp, (%rdi); mov %rsi, %rsp; pop %r15; pop %r14; pop %r13; pop %r12;"
    "pop %rbx; pop %rbp; ret; .popsection");

UNWATCHED void suspend(Status status) {
    Fibre& me = worker.fibres[worker.thread];
    me.status = status;
    IF_ASAN(void* saved; __sanitizer_start_switch_fiber(&saved, worker.stack, worker.stack_bytes);)
    IF_TSAN(__tsan_switch_to_fiber(worker.sanitizer, __tsan_switch_to_fiber_no_sync);)
    switch_to(me.context, worker.context);
    IF_ASAN(__sanitizer_finish_switch_fiber(saved, &worker.stack, &worker.stack_bytes);)
}

UNWATCHED void resume(unsigned thread) {
    Fibre& fibre = worker.fibres[worker.thread = thread];
    IF_ASAN(void* saved; __sanitizer_start_switch_fiber(&saved, fibre.stack, STACK_BYTES);)
    IF_TSAN(__tsan_switch_to_fiber(fibre.sanitizer, __tsan_switch_to_fiber_no_sync);)
    switch_to(worker.context, fibre.context);
    IF_ASAN(__sanitizer_finish_switch_fiber(saved, nullptr, nullptr);)
}

// A fibre serves the same thread of every block.
UNWATCHED void serve() {
    IF_ASAN(__sanitizer_finish_switch_fiber(nullptr, &worker.stack, &worker.stack_bytes);)
    while (true) {
        IF_TSAN(__tsan_acquire(&worker.start_token);)
        worker.launch->body(worker.launch->arguments);
        IF_TSAN(__tsan_release(&worker.end_token);)
        suspend(FINISHED);
    }
}

UNWATCHED void barrier(int line) {
    Fibre& me = worker.fibres[worker.thread];
    me.line = line;
    IF_TSAN(char* token = &worker.barrier_tokens[me.barriers++ % 2]; __tsan_release(token);)
    suspend(AT_BARRIER);
    IF_TSAN(__tsan_acquire(token);)
}

UNWATCHED uint64_t shuffle(unsigned mask, uint64_t value, unsigned source) {
    Fibre& me = worker.fibres[worker.thread];
    me.mask = mask;
    me.offered = value;
    me.source = source;
    suspend(AT_SHUFFLE);
    return me.received;
}

UNWATCHED void sync_lanes(unsigned mask) {
    IF_TSAN(Fibre& leader = worker.fibres[worker.thread / 32 * 32 + __builtin_ctz(mask)];
            char* token = &leader.warp_tokens[worker.fibres[worker.thread].syncwarps++ % 2];
            __tsan_release(token);)
    shuffle(mask, 0, worker.thread % 32);
    IF_TSAN(__tsan_acquire(token);)
}

UNWATCHED void fence() { worker.fibres[worker.thread].fenced = true; }

// An atomic hands a block's results to another. Each thread needs a fence before it, so that what
// it wrote is seen, and one after it, so that it sees what the others wrote.
UNWATCHED void require_fences() {
    for (unsigned t = 0; t < worker.launch->threads; t++) {
        worker.lacks_fence |= !worker.fibres[t].fenced;
        worker.fibres[t].fenced = false;
    }
}
UNWATCHED void note_atomic() {
    require_fences();
    worker.had_atomic = true;
}

// Completes the shuffle that `thread` waits at, if all the lanes that it names have come.
UNWATCHED bool complete_shuffle(unsigned thread) {
    Fibre* warp = worker.fibres + thread / 32 * 32;
    unsigned mask = worker.fibres[thread].mask;
    if (!(mask >> thread % 32 & 1)) return false;
    for (unsigned lane = 0; lane < 32; lane++)
        if (mask >> lane & 1 && (warp[lane].status != AT_SHUFFLE || warp[lane].mask != mask)) return false;
    for (unsigned lane = 0; lane < 32; lane++) {
        if (!(mask >> lane & 1)) continue;
        unsigned source = warp[lane].source;
        warp[lane].received = mask >> source & 1 ? warp[source].offered : ~uint64_t(0);  // NaN
        warp[lane].status = READY;
    }
    return true;
}

UNWATCHED Result run_block() {
    Fibre* fibres = worker.fibres;
    unsigned threads = worker.launch->threads;
    for (unsigned t = 0; t < threads; t++) {
        fibres[t].status = READY;
        fibres[t].barriers = fibres[t].syncwarps = 0;
        fibres[t].fenced = false;
    }
    worker.had_atomic = worker.lacks_fence = false;
    while (true) {
        for (unsigned t = 0; t < threads; t++)
            if (fibres[t].status == READY) resume(t);
        bool moved = false, stuck = false;
        for (unsigned t = 0; t < threads; t++)
            if (fibres[t].status == AT_SHUFFLE) (complete_shuffle(t) ? moved : stuck) = true;
        if (moved) continue;
        if (stuck) return LANE_MISSING;
        for (unsigned t = 1; t < threads; t++) {
            bool elsewhere = fibres[t].status == AT_BARRIER && fibres[t].line != fibres[0].line;
            if (elsewhere || fibres[t].status != fibres[0].status) return BARRIERS_DIVERGE;
        }
        if (fibres[0].status == FINISHED) {
            if (worker.had_atomic) require_fences();
            return worker.lacks_fence ? FENCE_MISSING : OK;
        }
        for (unsigned t = 0; t < threads; t++) fibres[t].status = READY;
    }
}

// Runs every `workers`-th block from `first`. `busy` counts the workers that have not ended.
UNWATCHED Result work(const Launch* launch, unsigned first, unsigned workers, int* busy) {
    worker.launch = launch;
    worker.fibres = static_cast<Fibre*>(calloc(launch->threads, sizeof(Fibre)));
    IF_TSAN(worker.sanitizer = __tsan_get_current_fiber();)
    for (unsigned t = 0; t < launch->threads; t++) {
        Fibre& fibre = worker.fibres[t];
        IF_TSAN(fibre.sanitizer = __tsan_create_fiber(0);)
        fibre.stack = static_cast<char*>(malloc(STACK_BYTES));
        void** top = reinterpret_cast<void**>(fibre.stack + STACK_BYTES);
        top[-2] = reinterpret_cast<void*>(serve);  // where `switch_to` returns to
        fibre.context = top - 8;
    }
    Result result = OK;
    for (uint64_t block = first; block < uint64_t(launch->grid.x) * launch->grid.y && !result; block += workers) {
        worker.block.x = block % launch->grid.x;
        worker.block.y = block / launch->grid.x;
        worker.shared = memset(malloc(launch->shared_bytes), 0xff, launch->shared_bytes);  // exact, and NaN
        IF_TSAN(__tsan_release(&worker.start_token);)
        result = run_block();
        IF_TSAN(__tsan_acquire(&worker.end_token);)
        free(worker.shared);
    }
    // A destroyed fibre's identity is reused, which would hide its races from the other worker.
    __atomic_sub_fetch(busy, 1, __ATOMIC_RELAXED);
    while (__atomic_load_n(busy, __ATOMIC_RELAXED) > 0) sched_yield();
    for (unsigned t = 0; t < launch->threads; t++) {
        IF_TSAN(__tsan_destroy_fiber(worker.fibres[t].sanitizer);)
        free(worker.fibres[t].stack);
    }
    free(worker.fibres);
    return result;
}

static int run(const Launch& launch) {
    bool valid = launch.grid.x && launch.grid.y && launch.grid.y <= 65535 && launch.shared_bytes <= SHARED_LIMIT;
    if (!valid || launch.threads % 32 || !launch.threads || launch.threads > 1024) return BAD_LAUNCH;
#ifdef __SANITIZE_THREAD__
    int busy = 2;
    struct Half {
        const Launch* launch;
        unsigned first;
        int* busy;
        Result result;
        pthread_t thread;
    } halves[2] = {{&launch, 0, &busy}, {&launch, 1, &busy}};
    auto run_half = [](void* given) -> void* {
        Half& half = *static_cast<Half*>(given);
        half.result = work(half.launch, half.first, 2, half.busy);
        return nullptr;
    };
    for (Half& half : halves) pthread_create(&half.thread, nullptr, run_half, &half);
    for (Half& half : halves) pthread_join(half.thread, nullptr);
    return halves[0].result ? halves[0].result : halves[1].result;
#else
    int busy = 1;
    return work(&launch, 0, 1, &busy);
#endif
}

// Arguments arrive as they do for cuLaunchKernel: an array of pointers to their bytes.
template <typename... Parameters, size_t... places>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<places...>) {
    kernel(*static_cast<Parameters*>(arguments[places])...);
}
template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<Parameters...>());
}

}  // namespace emulator

// Internal linkage, or AddressSanitizer leaves a template's __shared__ arrays unguarded.
#define __global__ static
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __shared__ static IF_TSAN(thread_local)
#define DYNAMIC_SHARED(T, name) T* name = static_cast<T*>(emulator::dynamic_shared())
#define threadIdx emulator::thread_index()
#define blockIdx emulator::block_index()
#define gridDim emulator::grid_size()
#define __syncthreads() emulator::barrier(__LINE__)
#define __syncwarp(mask) emulator::sync_lanes(mask)
#define __threadfence() emulator::fence()

using std::cbrt, std::exp2, std::fma, std::fmax, std::log, std::log2, std::pow, std::sqrt;

inline int atomicAdd(int* place, int amount) {
    emulator::note_atomic();
    return __atomic_fetch_add(place, amount, __ATOMIC_ACQ_REL);
}

inline int __float_as_int(float value) {
    int bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

template <typename T>
T __shfl_sync(unsigned mask, T value, int source, int width = 32) {
    uint64_t bits = 0;
    memcpy(&bits, &value, sizeof value);
    bits = emulator::shuffle(mask, bits, threadIdx.x % 32 / width * width + source % width);
    memcpy(&value, &bits, sizeof value);
    return value;
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int flipped_bits) {
    return __shfl_sync(mask, value, threadIdx.x % 32 ^ flipped_bits);
}

inline unsigned __ballot_sync(unsigned mask, bool vote) {
    unsigned votes = unsigned(vote) << threadIdx.x % 32;
    for (int step = 16; step > 0; step /= 2) votes |= __shfl_xor_sync(mask, votes, step);
    return votes;
}

inline int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }

// From here on, the kernels' own code: an offset that loses its upper half does not compile.
#pragma GCC diagnostic error "-Wconversion"
#pragma GCC diagnostic ignored "-Wsign-conversion"
