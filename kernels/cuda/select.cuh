// Finding the k-th largest value without a sort, on the whole card and in one launch.

// How far the blocks of a launch have come. It is zero between launches.
struct Turns {
    unsigned drawn, finished, phase;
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

// Runs work(phase, share) for every share of a phase, then close(phase) in one block, and only then
// the next phase. Blocks draw their turns in order, so one that waits does so for blocks that are
// already running: they need not all fit on the card at once.
template <class Work, class Close>
__device__ void in_phases(Turns& turns, unsigned phases, Work work, Close close) {
    __shared__ unsigned drawn;
    const unsigned total = phases * gridDim.x;
    while (true) {
        if (threadIdx.x == 0) {
            const unsigned turn = atomicAdd(&turns.drawn, 1u);
            while (turn < total && *(volatile unsigned*)&turns.phase < turn / gridDim.x) {
            }
            __threadfence();
            if (turn == total + gridDim.x - 1)
                turns.drawn = turns.phase = 0;  // every block is done
            drawn = turn;
        }
        __syncthreads();
        const unsigned turn = drawn, phase = turn / gridDim.x;
        if (turn >= total) return;
        work(phase, Share{turn % gridDim.x});
        __syncthreads();  // the work is written before the block arrives
        if (!is_last_to_arrive(&turns.finished)) continue;
        close(phase);
        __syncthreads();  // and so is the close, before the next phase opens
        if (threadIdx.x == 0 && phase + 1 < phases) {
            __threadfence();
            *(volatile unsigned*)&turns.phase = phase + 1;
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

// A radix select of the (keep + 1)-th largest of more than `keep` values. Each of DIGITS phases
// counts one byte, from the top, and its close chooses that byte. It starts as zeros.
struct Ranking {
    static constexpr int DIGITS = 8;
    static constexpr int BINS = 256;

    Turns turns;
    u64 chosen;  // the bytes so far, at the low end
    u64 above;   // how many values have higher ones
    u64 counts[BINS];

    // A share has less than 2^32 values. On shared memory, wider atomics are compare-and-swap
    // loops.
    template <class Value>
    __device__ void count(int digit, Share share, i64 size, Value value) {
        __shared__ unsigned histogram[BINS];
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) histogram[bin] = 0;
        __syncthreads();
        const u64 wanted = digit > 0 ? chosen : 0;
        share.for_each(size, [&](i64 i) {
            const u64 leading = ordered_bits(value(i)) >> 8 * (DIGITS - 1 - digit);
            if (leading / BINS == wanted) atomicAdd(&histogram[leading % BINS], 1u);
        });
        __syncthreads();
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS)
            if (histogram[bin]) atomicAdd(&counts[bin], (u64)histogram[bin]);
    }

    __device__ void choose(int digit, i64 keep) {
        __shared__ u64 totals[BINS];
        const u64 before = digit > 0 ? chosen : 0;
        const u64 passed = digit > 0 ? above : 0;
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) {
            totals[bin] = counts[bin];
            counts[bin] = 0;
        }
        __syncthreads();
#pragma unroll 1
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) {
            if (totals[bin] == 0) continue;
            u64 higher = passed;
            for (int other = bin + 1; other < BINS; ++other) higher += totals[other];
            if (higher > keep || higher + totals[bin] <= keep) continue;
            chosen = before * BINS + bin;
            above = higher;
        }
        __syncthreads();  // every thread can read the result
    }

    __device__ double result() const { return from_ordered_bits(chosen); }
};

// What a scan has found so far. Row numbers are stored as doubles, which are exact up to 2^53.
struct Haul {
    double level;       // points that score no more than this are not candidates
    double held;        // how many entries have been written
    double overflowed;  // not zero once a batch has found more than there was room for
    u64 found;          // in this batch, even past the capacity
    u64 vacant, taken;  // see `settle`
    Ranking ranking;
};

static_assert(sizeof(Ranking) == 8 * 260 && sizeof(Haul) == 8 * 266, "see sources.py");

struct Finding {
    double score, position, row;
};
