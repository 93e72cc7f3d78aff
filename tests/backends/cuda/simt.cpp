// The scheduler and memory checker behind simt.h. Blocks and threads run in a seeded random order.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <link.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

struct Index { unsigned x, y, z; };
struct Buffer {
    char* begin;
    unsigned long long bytes;
    bool holds(const void* address, size_t size) const {
        return address >= begin && (const char*)address + size <= begin + bytes;
    }
};

extern "C" { Index threadIdx, blockIdx, gridDim; }

namespace {

constexpr int MAX_THREADS = 128, STACK = 1 << 16;
constexpr long MAX_SWITCHES = 200'000'000;
enum State { READY, AT_BARRIER, AT_WARP, DONE };

struct Fiber {
    jmp_buf where;
    State state;
    int exchanges;
} fibers[MAX_THREADS];

alignas(64) char stacks[MAX_THREADS][STACK];
jmp_buf scheduler;
std::vector<int> ready;
std::minstd_rand dice;
const char* failure;
int threads, current = -1, at_barrier, votes, verdict, at_warp[MAX_THREADS / 32];
unsigned long long lanes[MAX_THREADS / 32][2][32];

void (*kernel)(const long long*);
const long long* slots;
const Buffer* buffers;
int buffer_count;
Buffer shared, image;

void pause(State state) {
    fibers[current].state = state;
    if (!_setjmp(fibers[current].where)) _longjmp(scheduler, 1);
}

[[noreturn]] void fail(const char* reason) {
    failure = reason;
    _longjmp(scheduler, 1);
}

void fiber_main() {
    for (;; kernel(slots)) pause(DONE);
}

// Each fiber starts from its top at every launch, since a failed launch leaves them anywhere.
jmp_buf tops[MAX_THREADS];
void fiber_top() {
    if (!_setjmp(tops[current])) _longjmp(scheduler, 1);
    fiber_main();
}

void resume(int thread, jmp_buf where) {
    current = threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(where, 1);
}

void create_fibers() {
    static ucontext_t context;
    static int created = 0;
    while (created < MAX_THREADS) {
        getcontext(&context);
        context.uc_stack = {stacks[created], 0, STACK};
        makecontext(&context, fiber_top, 0);
        current = created++;
        if (!_setjmp(scheduler)) setcontext(&context);
    }
}

void release(int begin, int end) {
    for (int thread = begin; thread < end; ++thread) ready.push_back(thread);
}

void run_block(long& switches) {
    std::memset(shared.begin, 0xff, shared.bytes);
    std::memset(at_warp, 0, sizeof at_warp);
    for (Fiber& fiber : fibers) fiber.exchanges = 0;
    at_barrier = votes = 0;
    ready.clear();
    release(0, threads);
    int done = 0;
    // Half of the blocks let the latest warp run far ahead; the others mix all threads evenly.
    const size_t window = dice() % 2 ? 32 : MAX_THREADS;
    std::shuffle(ready.begin(), ready.end(), dice);
    const int flip = dice() % MAX_THREADS;
    if (window == 32)
        std::sort(ready.begin(), ready.end(), [=](int a, int b) { return (a ^ flip) < (b ^ flip); });
    while (!ready.empty() && !failure) {
        std::swap(ready.back(), ready[ready.size() - 1 - dice() % std::min(window, ready.size())]);
        const int thread = ready.back(), warp = thread / 32;
        resume(thread, fibers[thread].where);
        if (++switches > MAX_SWITCHES) failure = "the kernel does not end";
        if (fibers[thread].state == READY) continue;
        ready.pop_back();
        if (fibers[thread].state == DONE) ++done;
        if (fibers[thread].state == AT_WARP && ++at_warp[warp] == 32) {
            at_warp[warp] = 0;
            release(warp * 32, warp * 32 + 32);
        }
        if (fibers[thread].state == AT_BARRIER && ++at_barrier == threads) {
            verdict = votes;
            at_barrier = votes = 0;
            release(0, threads);
            if (dice() % 2) std::reverse(ready.begin(), ready.end());
        }
    }
    if (!failure && done < threads) failure = "threads wait at a barrier or shuffle that others skip";
}

// Finds the shared memory and the constants of the module that holds the anchor.
int find_module(dl_phdr_info* info, size_t, void* anchor) {
    Buffer tls = {(char*)info->dlpi_tls_data, 0}, all = {(char*)info->dlpi_addr, 0};
    for (int i = 0; i < info->dlpi_phnum; ++i) {
        const auto& part = info->dlpi_phdr[i];
        if (part.p_type == PT_TLS) tls.bytes = part.p_memsz;
        if (part.p_type == PT_LOAD) all.bytes = part.p_vaddr + part.p_memsz;
    }
    if (!tls.begin || !tls.holds(anchor, 1)) return 0;
    shared = tls;
    image = all;
    return 1;
}

inline void touch(const void* address, size_t size, bool store) {
    if (current < 0 || Buffer{stacks[current], STACK}.holds(address, size)) return;
    bool known = shared.holds(address, size);
    for (int i = 0; !known && i < buffer_count; ++i) known = buffers[i].holds(address, size);
    if (known) {
        if (store) pause(READY);
        return;
    }
    for (Index* index : {&threadIdx, &blockIdx, &gridDim})
        if (!store && Buffer{(char*)index, sizeof(Index)}.holds(address, size)) return;
    if (store || !image.holds(address, size)) fail(store ? "store out of bounds" : "load out of bounds");
}

}  // namespace

extern "C" {

// Returns null, or what went wrong.
const char* simt_launch(void (*entry)(const long long*), char* anchor, const long long* arguments,
                        const Buffer* arrays, int array_count, unsigned grid_x, unsigned grid_y,
                        int block, unsigned seed) {
    if (block != MAX_THREADS) return "the block size differs from the kernels' THREADS";
    if (!dl_iterate_phdr(find_module, anchor)) return "the module was not found";
    create_fibers();
    kernel = entry, slots = arguments, buffers = arrays, buffer_count = array_count;
    threads = block, gridDim = {grid_x, grid_y, 1}, failure = nullptr;
    dice.seed(seed * 2654435761u + 1);
    for (int thread = 0; thread < threads; ++thread) resume(thread, tops[thread]);

    std::vector<unsigned> order(grid_x * grid_y);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), dice);
    long switches = 0;
    for (size_t i = 0; i < order.size() && !failure; ++i) {
        blockIdx = {order[i] % grid_x, order[i] / grid_x, 0};
        run_block(switches);
    }
    current = -1;
    return failure;
}

int simt_barrier(int vote) {
    votes |= vote != 0;
    pause(AT_BARRIER);
    return verdict;
}

const unsigned long long* simt_warp_exchange(unsigned mask, unsigned long long value) {
    if (mask != 0xffffffffu) fail("only whole warps are emulated");
    unsigned long long* values = lanes[current / 32][fibers[current].exchanges++ % 2];
    values[current % 32] = value;
    pause(AT_WARP);
    return values;
}

void simt_before_atomic(void* address, unsigned bytes) { touch(address, bytes, true); }

void __tsan_init() {}
void __tsan_read_range(void* address, size_t size) { touch(address, size, false); }
void __tsan_write_range(void* address, size_t size) { touch(address, size, true); }
#define HOOKS(size)                                                        \
    void __tsan_read##size(void* address) { touch(address, size, false); } \
    void __tsan_write##size(void* address) { touch(address, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __ubsan_handle_out_of_bounds(void*, void*) { fail("array index out of bounds"); }
}
