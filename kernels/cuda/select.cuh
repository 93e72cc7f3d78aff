// Finding the k-th largest value without a sort, on the whole card and in one launch.

// How far the blocks of a launch have come. It is zero between launches.
struct Turns {
    unsigned drawn, finished;
};

// One of gridDim.x equal shares of a loop.
struct Share {
    unsigned number;

    template <class Visit>
    __device__ void for_each(i64 count, Visit visit) const {
#pragma unroll 2
        for (i64 i = (i64)number * THREADS + threadIdx.x; i < count; i += grid_step()) visit(i);
    }
};

// Runs work(phase, share) for every share of a phase before any of the next, and last of all
// close() in one thread. Blocks draw their turns in order, so one that waits does so for blocks
// that are already running: they need not all fit on the card at once.
template <class Work, class Close>
__device__ void in_phases(Turns& turns, unsigned phases, Work work, Close close) {
    __shared__ unsigned drawn;
    const unsigned total = phases * gridDim.x;
    while (true) {
        if (threadIdx.x == 0) {
            const unsigned turn = atomicAdd(&turns.drawn, 1u);
            const unsigned earlier = turn < total ? turn / gridDim.x * gridDim.x : 0;
            while (*(volatile unsigned*)&turns.finished < earlier) {
            }
            __threadfence();
            if (turn == total + gridDim.x - 1) {  // each block has drawn its last, and is done
                turns = {};
                close();
            }
            drawn = turn;
        }
        __syncthreads();
        const unsigned turn = drawn;
        if (turn >= total) return;
        work(turn / gridDim.x, Share{turn % gridDim.x});
        __syncthreads();
        if (threadIdx.x == 0) {
            __threadfence();  // others see the work before they see it counted
            atomicAdd(&turns.finished, 1u);
            __threadfence();  // and they see it counted before the next turn is drawn
        }
    }
}

// Unsigned integers in the same order as the doubles.
__device__ inline u64 ordered_bits(double value) {
    const u64 bits = (u64)__double_as_longlong(value);
    return bits >> 63 ? ~bits : bits | 1ULL << 63;
}

__device__ inline double from_ordered_bits(u64 bits) {
    return __longlong_as_double((i64)(bits >> 63 ? bits ^ 1ULL << 63 : ~bits));
}

// A radix select of the (keep + 1)-th largest of some values. For each of DIGITS bytes, from the
// top, one phase counts and the next chooses. It starts as zeros.
struct Ranking {
    static constexpr int DIGITS = 8;
    static constexpr int PHASES = 2 * DIGITS;
    static constexpr int BINS = 256;
    static constexpr u64 TOO_FEW = ~0ULL;

    u64 chosen;  // the bytes so far, at the low end; or TOO_FEW, if there are at most `keep` values
    u64 above;   // how many values have higher ones
    u64 counts[BINS];

    // Returns the bin of a value, or -1 if its earlier bytes are not the chosen ones.
    __device__ int bin_of(int digit, double value) const {
        const u64 leading = ordered_bits(value) >> 8 * (DIGITS - 1 - digit);
        return digit == 0 || leading / BINS == chosen ? (int)(leading % BINS) : -1;
    }

    __device__ void count(int digit, double value) {
        const int bin = bin_of(digit, value);
        if (bin >= 0) atomicAdd(&counts[bin], 1ULL);
    }

    // Counts a whole share in shared memory first, since its values crowd into a few bins. It has
    // less than 2^32 of them, and there wider atomics are compare-and-swap loops.
    template <class Value>
    __device__ void count_all(int digit, Share share, i64 size, Value value) {
        __shared__ unsigned histogram[BINS];
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) histogram[bin] = 0;
        __syncthreads();
        share.for_each(size, [&](i64 i) {
            const int bin = bin_of(digit, value(i));
            if (bin >= 0) atomicAdd(&histogram[bin], 1u);
        });
        __syncthreads();
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS)
            if (histogram[bin]) atomicAdd(&counts[bin], (u64)histogram[bin]);
    }

    // Every thread of a block calls it. The last digit raises *level to the value that was found.
    __device__ void choose(int digit, i64 keep, double* level) {
        __shared__ u64 totals[BINS];
        const u64 before = digit > 0 ? chosen : 0;
        const u64 passed = digit > 0 ? above : 0;
        if (before == TOO_FEW) return;
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) {
            totals[bin] = counts[bin];
            counts[bin] = 0;
        }
        __syncthreads();
        bool found = false;
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) {
            if (totals[bin] == 0) continue;
            u64 higher = passed;
            for (int other = bin + 1; other < BINS; ++other) higher += totals[other];
            if (higher > keep || higher + totals[bin] <= keep) continue;
            found = true;
            chosen = before * BINS + bin;
            above = higher;
            if (digit == DIGITS - 1) *level = fmax(*level, from_ordered_bits(before * BINS + bin));
        }
        if (!__syncthreads_or(found) && threadIdx.x == 0) chosen = TOO_FEW;
    }
};

static_assert(sizeof(Turns) == 8 && sizeof(Ranking) == 8 * 258, "see sources.py");
