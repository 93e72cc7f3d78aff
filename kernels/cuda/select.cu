// Top-C selection without a sort. Both kernels run as one block, on values that already passed a
// threshold, so that a selection is a single launch. The launcher keeps them to a few million
// values, so counters have 32 bits: on shared memory, wider atomics are compare-and-swap loops.

// Unsigned integers in the same order as the doubles.
__device__ inline u64 ordered_bits(double value) {
    const u64 bits = (u64)__double_as_longlong(value);
    return bits >> 63 ? ~bits : bits | 1ULL << 63;
}

__device__ inline double from_ordered_bits(u64 bits) {
    return __longlong_as_double((i64)(bits >> 63 ? bits ^ 1ULL << 63 : ~bits));
}

// Sets *level to the (keep + 1)-th largest value, if there are that many: a radix select, one byte
// at a time from the top.
__global__ void __launch_bounds__(THREADS)
raise_level(const double* values, const u64* found, i64 capacity, i64 keep, double* level) {
    __shared__ unsigned histogram[256];
    const i64 count = smaller((i64)*found, capacity);
    if (count <= keep) return;

    u64 prefix = 0, known = 0, above = keep;
    for (int shift = 56; shift >= 0; shift -= 8) {
        for (int digit = threadIdx.x; digit < 256; digit += THREADS) histogram[digit] = 0;
        __syncthreads();
        for (i64 i = threadIdx.x; i < count; i += THREADS) {
            const u64 bits = ordered_bits(values[i]);
            if ((bits & known) == prefix) atomicAdd(&histogram[bits >> shift & 255], 1u);
        }
        __syncthreads();
        int digit = 255;
        for (; histogram[digit] <= above; --digit) above -= histogram[digit];
        prefix |= (u64)digit << shift;
        known |= 255ULL << shift;
        __syncthreads();  // every thread has read the histogram
    }
    if (threadIdx.x == 0) *level = from_ordered_bits(prefix);
}

// Writes (level, found, taken) and then, in no order, (row, score, coordinates) for each of the
// candidates that score above *level.
template <class T>
__global__ void __launch_bounds__(THREADS)
take_candidates(const T* points, int d, const double* scores, const i64* rows, const u64* found,
                i64 capacity, const double* level, double* report) {
    __shared__ unsigned taken;
    if (threadIdx.x == 0) taken = 0;
    __syncthreads();
    const i64 count = smaller((i64)*found, capacity);
    for (i64 i = threadIdx.x; i < count; i += THREADS) {
        if (!(scores[i] > *level)) continue;
        double* entry = report + 3 + (i64)atomicAdd(&taken, 1u) * (d + 2);
        entry[0] = (double)rows[i];
        entry[1] = scores[i];
        for (int j = 0; j < d; ++j) entry[2 + j] = widen(points[rows[i] * d + j]);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        report[0] = *level;
        report[1] = (double)*found;
        report[2] = (double)taken;
    }
}
