// Scanning labelled points, each in its own group's frame: see mvee_gpu/backends/by_group.py.
//
// The first kernel scores every row and counts each group's scores in bins. The host picks a level
// for each group from those counts, and the second kernel blanks the scores that do not exceed it.

constexpr int BINS = 256;  // of width 1/128; the last takes all higher scores, and one more the missing rows

// See `draw` in kernels/cpu/scan/groups.h.
__device__ inline double draw(u64 id) {
    const i64 bits = __double_as_longlong((double)(i64)((scrambled(id) >> 11) + 1));
    return (double)(__double_as_longlong(9007199254740992.0) - bits) / 72057594037927936.0;
}

// A frame is a rank, a centre and a stacked map.
template <class T>
__device__ double score_in(const double* frame, const T* row, int d) {
    Squares squares{(int)frame[0]};
#pragma unroll 1
    for (int i = 0; i < d; ++i) {
        double y = 0.0;
#pragma unroll 1
        for (int j = 0; j < d; ++j) y = fma(frame[1 + (i + 1) * d + j], widen(row[j]) - frame[1 + j], y);
        squares.add(i, y);
    }
    return score_of(squares, row, d);
}

// `points` holds the `count` rows from `first`. With a `width` of 0 the scores are draws.
template <class T>
__global__ void __launch_bounds__(THREADS, 1)
score_groups(const T* __restrict__ points, i64 first, i64 count, int d, const int* codes,
             const double* frames, int width, i64 first_id, double* scores, unsigned* counts) {
    for (i64 i = grid_index(); i < count; i += grid_step()) {
        const i64 group = codes[first + i];
        const double score =
            width ? score_in(frames + group * width, points + i * d, d) : draw(first_id + first + i);
        scores[first + i] = score;
        // A bin holds the scores above its lower edge, up to its upper one.
        const int bin = score == NOTHING ? BINS : (int)fmin(fmax(ceil(128.0 * score) - 1.0, 0.0), BINS - 1.0);
        atomicAdd(&counts[group * (BINS + 1) + bin], 1u);
    }
}

__global__ void __launch_bounds__(THREADS)
keep_above(double* scores, const int* codes, i64 count, const double* levels) {
    for (i64 i = grid_index(); i < count; i += grid_step())
        if (!(scores[i] > levels[codes[i]])) scores[i] = NOTHING;
}
