// Elimination, and compaction that keeps the order of the rows.

// Sets g = -inf off the support wherever g < below. Summary: tally counts the live points.
__global__ void __launch_bounds__(THREADS)
eliminate(double* g, const unsigned char* marks, i64 count, double below, double* desk) {
    Summary summary = Summary::empty();
    for (i64 i = grid_index(); i < count; i += grid_step()) {
        if (g[i] < below && !marks[i]) g[i] = -infinity();
        summary.tally += g[i] > -infinity();
    }
    summary.conclude(Points<double, true>{}, 0, desk);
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

// Raises state[0] to the (keep + 1)-th largest value. `Turns` and a `Ranking` follow it.
__global__ void __launch_bounds__(THREADS, 1)
find_level(const double* values, i64 count, i64 keep, double* state) {
    Ranking& ranking = *(Ranking*)(state + 2);
    const auto work = [&](int phase, Share share) {
        if (phase % 2 == 0) ranking.count_all(phase / 2, share, count, [&](i64 i) { return values[i]; });
        else if (share.number == 0) ranking.choose(phase / 2, keep, state);
    };
    in_phases(*(Turns*)(state + 1), Ranking::PHASES, work, [] {});
}
