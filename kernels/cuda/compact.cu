// Elimination, and compaction that keeps the order of the rows.

// Sets g = -inf off the support wherever g < below. Summary: tally counts the live points.
__global__ void __launch_bounds__(THREADS)
eliminate(double* g, const unsigned char* marks, i64 count, int d, double below, double* desk) {
    Summary summary = Summary::empty();
    for (i64 i = grid_index(); i < count; i += grid_step()) {
        if (g[i] < below && !marks[i]) g[i] = -infinity();
        summary.tally += g[i] > -infinity();
    }
    summary.conclude(g, 0, 0, d, desk);
}

__global__ void __launch_bounds__(THREADS)
set_marks(unsigned char* marks, const i64* rows, i64 count) {
    for (i64 i = grid_index(); i < count; i += grid_step()) marks[rows[i]] = 1;
}

// NaN counts as infinity.
__device__ inline bool is_between(double value, double low, double high) {
    const double known = fmin(value, infinity());
    return low < known && known <= high;
}

// Both halves of a compaction give block b the values from b * each to (b + 1) * each, and keep
// those with low < value <= high.
__global__ void __launch_bounds__(THREADS)
count_between(const double* values, i64 count, i64 each, double low, double high, i64* counts) {
    Summary summary = Summary::empty();
    const i64 end = smaller(count, (blockIdx.x + 1) * each);
    for (i64 i = blockIdx.x * each + threadIdx.x; i < end; i += THREADS)
        summary.tally += is_between(values[i], low, high);
    summary.reduce_block();
    if (threadIdx.x == 0) counts[blockIdx.x] = summary.tally;
}

// `starts` is the exclusive prefix sum of the counts.
__global__ void __launch_bounds__(THREADS)
copy_between(const double* values, i64 count, i64 each, double low, double high, const i64* starts,
             i64* kept_positions, double* kept_values) {
    __shared__ int by_warp[WARPS];
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    const i64 end = smaller(count, (blockIdx.x + 1) * each);
    i64 next = starts[blockIdx.x];
    for (i64 base = blockIdx.x * each; base < end; base += THREADS) {
        const i64 i = base + threadIdx.x;
        const bool kept = i < end && is_between(values[i], low, high);
        const unsigned ballot = __ballot_sync(ALL_LANES, kept);
        if (lane == 0) by_warp[warp] = __popc(ballot);
        __syncthreads();
        i64 slot = next + __popc(ballot & ((1u << lane) - 1));
        for (int other = 0; other < WARPS; ++other) {
            if (other < warp) slot += by_warp[other];
            next += by_warp[other];
        }
        if (kept) {
            kept_positions[slot] = i;
            kept_values[slot] = values[i];
        }
        __syncthreads();  // every thread has read by_warp
    }
}

// Sets *level to the (keep + 1)-th largest value. `state` is a `Ranking`.
__global__ void __launch_bounds__(THREADS, 1)
find_level(const double* values, i64 count, i64 keep, double* state, double* level) {
    Ranking& ranking = *(Ranking*)state;
    const auto work = [&](int digit, Share share) {
        ranking.count(digit, share, count, [&](i64 i) { return values[i]; });
    };
    const auto close = [&](int digit) {
        ranking.choose(digit, keep);
        if (threadIdx.x == 0) *level = ranking.result();
    };
    in_phases(ranking.turns, Ranking::DIGITS, work, close);
}
