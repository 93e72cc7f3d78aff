// Enough of CUDA for g++ to compile kernels/cuda/ and run it on the CPU. simt.cpp is the other half.
//
// A block's threads are fibers. Kernels are compiled with -fsanitize=thread but not linked with its
// library: simt.cpp takes its place, and so sees every load and store. It refuses those outside the
// launch's arrays, and switches threads before stores, which makes races show.
#pragma once

struct Index { unsigned x, y, z; };

extern "C" {
extern Index threadIdx, blockIdx, gridDim;
int simt_barrier(int vote);
const unsigned long long* simt_warp_exchange(unsigned mask, unsigned long long value);
void simt_before_atomic(void* address, unsigned bytes);
}

#define __global__
#define __device__
#define __launch_bounds__(...)
// Nothing else is thread-local, so the module's TLS block is exactly its shared memory.
#define __shared__ static thread_local
#define SIMT_UNWATCHED __attribute__((no_sanitize_thread, noinline))

inline void __syncthreads() { simt_barrier(0); }
inline int __syncthreads_or(int vote) { return simt_barrier(vote); }

template <class T>
SIMT_UNWATCHED T __shfl_xor_sync(unsigned mask, T value, int lane_mask) {
    unsigned long long bits = 0;
    __builtin_memcpy(&bits, &value, sizeof value);
    const unsigned long long* lanes = simt_warp_exchange(mask, bits);
    __builtin_memcpy(&value, &lanes[(threadIdx.x ^ lane_mask) % 32], sizeof value);
    return value;
}

SIMT_UNWATCHED inline unsigned __ballot_sync(unsigned mask, int vote) {
    const unsigned long long* lanes = simt_warp_exchange(mask, vote != 0);
    unsigned ballot = 0;
    for (int lane = 0; lane < 32; ++lane) ballot |= (unsigned)lanes[lane] << lane;
    return ballot;
}

template <class Count>
SIMT_UNWATCHED Count atomicAdd(Count* address, Count step) {
    simt_before_atomic(address, sizeof(Count));
    return (*address += step) - step;
}

SIMT_UNWATCHED inline unsigned long long atomicCAS(unsigned long long* address,
                                                   unsigned long long expected, unsigned long long value) {
    simt_before_atomic(address, 8);
    const unsigned long long old = *address;
    if (old == expected) *address = value;
    return old;
}

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __dadd_rn(double a, double b) { return a + b; }
inline double __dmul_rn(double a, double b) { return a * b; }

// Float32 arithmetic flushes subnormals to zero, as it does under CuPy's -ftz=true.
inline float flush(float x) { return __builtin_fabsf(x) < 0x1p-126f ? 0.0f : x; }
inline float __fsub_rn(float a, float b) { return flush(flush(a) - flush(b)); }
#define fmaf flushing_fma
inline float fmaf(float a, float b, float c) { return flush(__builtin_fmaf(flush(a), flush(b), flush(c))); }
inline float __double2float_rn(double x) { return flush((float)x); }
inline float __double2float_rd(double x) { return flush((float)x > x ? x - 0x1p-23 * __builtin_fabs(x) : x); }

#define fma __builtin_fma
#define fabs __builtin_fabs
#define fmin __builtin_fmin
#define fmax __builtin_fmax
#define sqrt __builtin_sqrt

// Calls a kernel with its arguments in 8-byte slots, and tells its signature.
template <auto kernel> struct Entry;

template <class... Arguments, void (*kernel)(Arguments...)>
struct Entry<kernel> {
    template <class T> SIMT_UNWATCHED static T read(const void* slot) { return *(const T*)slot; }

    template <unsigned long... I> static void call(const long long* slots) {
        kernel(read<Arguments>(slots + I)...);
    }
    static void run(const long long* slots) { call<__integer_pack(sizeof...(Arguments))...>(slots); }
    static const char* signature() { return __PRETTY_FUNCTION__; }
};

#define SIMT_EXPORT(number, ...)                                                             \
    extern "C" void run_##number(const long long* slots) { Entry<&__VA_ARGS__>::run(slots); } \
    extern "C" const char* signature_##number() { return Entry<&__VA_ARGS__>::signature(); }

static thread_local char simt_anchor;
extern "C" char* simt_shared_anchor() { return &simt_anchor; }
