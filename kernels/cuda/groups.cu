// The scan of labelled points, each in its own group's frame. haul.cuh has the outline.

// See `draw` in kernels/cpu/scan/groups.h.
template <class P>
__device__ double draw_for(u64 id, const P& row) {
    return row_is_finite(row) ? (double)(i64)(scrambled(id) >> 11) * 0x1p-53 : NOTHING;
}

// A block keeps this many numbers of the frames, and counts of the groups, in shared memory. If
// there are more, it uses device memory, where a warp's rows in different groups take a load each.
constexpr int NEAR_NUMBERS = 2048;
constexpr int NEAR_COUNTS = 2048;

// With `draws` there are no frames. `tallies` counts the rows of each group, and then its missing
// rows. D is d where that is small enough for a row to stay in registers, and otherwise 0.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, 1)
    labelled_scan(P given, const double* frames, int draws, i64 first_id,
                  const unsigned char* codes, int code_bytes, int keys, double* tally_table,
                  double* state, double* pieces, int first_piece, int skip, const double* levels,
                  double* findings, i64 capacity, double* partials, double* reports) {
    __shared__ double near_frames[NEAR_NUMBERS];
    __shared__ unsigned near_counts[NEAR_COUNTS];
    const P points = given.template of_width<D>();
    const int d = points.d, width = 1 + d + d * d;
    const Keys key_of = {codes, code_bytes};
    u64* tallies = (u64*)tally_table;
    Collector<P> collector(points, d, state, pieces, first_piece, skip, 0.0, findings, capacity);
    if (!draws && (i64)keys * width <= NEAR_NUMBERS) {
        for (int i = threadIdx.x; i < keys * width; i += THREADS) near_frames[i] = frames[i];
        frames = near_frames;
    }
    for (int key = threadIdx.x; key < smaller(keys, NEAR_COUNTS); key += THREADS)
        near_counts[key] = 0;
    __syncthreads();

    const i64 first = (i64)collector.piece->row, due = collector.due();
    for (i64 i = grid_index(); i < due; i += grid_step()) {
        const int row = collector.due_row(i), key = key_of(first + row);
        const P point = collector.points.from(row);
        const double score = draws ? draw_for(first_id + first + row, point)
                                   : score_of(squares_in(frames + (i64)key * width, point), point);
        collector.level = levels[key];
        collector.note(score, row);
        if (skip > 1) continue;
        if (key < NEAR_COUNTS)
            atomicAdd(&near_counts[key], 1u);
        else
            atomicAdd(&tallies[key], 1ULL);
        if (score == NOTHING) atomicAdd(&tallies[keys + key], 1ULL);
    }
    __syncthreads();
    for (int key = threadIdx.x; key < smaller(keys, NEAR_COUNTS); key += THREADS)
        if (near_counts[key]) atomicAdd(&tallies[key], (u64)near_counts[key]);
    collector.finish(partials, reports);
}
