// Finding the k-th largest value without a sort. It runs in one block, on values that have already
// passed a threshold. The launcher keeps them to a few million, so counters have 32 bits: on shared
// memory, wider atomics are compare-and-swap loops.

// Unsigned integers in the same order as the doubles.
__device__ inline u64 ordered_bits(double value) {
    const u64 bits = (u64)__double_as_longlong(value);
    return bits >> 63 ? ~bits : bits | 1ULL << 63;
}

__device__ inline double from_ordered_bits(u64 bits) {
    return __longlong_as_double((i64)(bits >> 63 ? bits ^ 1ULL << 63 : ~bits));
}

// Returns the (keep + 1)-th largest of value(i) for i < count, which must exceed `keep`. It is a
// radix select, one byte at a time from the top. Every thread of the block must call it.
template <class Value>
__device__ double level_for(i64 keep, i64 count, Value value) {
    __shared__ unsigned histogram[256];
    u64 prefix = 0, known = 0, above = keep;
#pragma unroll 1
    for (int shift = 56; shift >= 0; shift -= 8) {
        for (int digit = threadIdx.x; digit < 256; digit += THREADS) histogram[digit] = 0;
        __syncthreads();
        for (i64 i = threadIdx.x; i < count; i += THREADS) {
            const u64 bits = ordered_bits(value(i));
            if ((bits & known) == prefix) atomicAdd(&histogram[bits >> shift & 255], 1u);
        }
        __syncthreads();
        int digit = 255;
        for (; histogram[digit] <= above; --digit) above -= histogram[digit];
        prefix |= (u64)digit << shift;
        known |= 255ULL << shift;
        __syncthreads();  // every thread has read the histogram
    }
    return from_ordered_bits(prefix);
}
