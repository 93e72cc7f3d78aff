// The default solver's scan. It reads each point once, and writes only candidates and bounds.

// The scores of backends/protocol.py.
constexpr double FAR = 1e200;
constexpr double NOTHING = -1.0;

template <class T>
__device__ double score_of(const Squares& squares, const T* row, int d) {
    if (squares.sum <= FAR && squares.excess <= 1.0) return squares.sum;
    if (!row_is_finite(row, d)) return NOTHING;
    return squares.excess > 1.0 ? FAR * (1.0 + fmin(squares.excess, 1e100)) : FAR;
}

// blockIdx.y picks a piece: a pair (first row, rows) in `pieces`.
//
// Points that score above *floor are appended to `scores` and `rows`. *found counts them all, even
// those past `capacity`, so the launcher sees an overflow and scans again with a higher floor.
//
// Summary: high is the best score; low is the first row with NaN or infinity; tally counts those.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
scan(const T* __restrict__ points, const double* map, int d, int rank, const i64* pieces, i64 skip,
     const double* floor, double* scores, i64* rows, i64 capacity, u64* found, double* partials) {
    typedef Mapper<T, D> M;
    __shared__ typename M::Storage storage;
    M mapper(storage, Map(map, d, d));
    const i64 first = pieces[2 * blockIdx.y];
    const double level = *floor;
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(pieces[2 * blockIdx.y + 1], skip, [&](i64 base, int count) {
        mapper.load(points + (first + base) * d, count);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            Squares squares(rank);
            mapper.fold(r, squares);
            if (r >= count) continue;
            const i64 row = first + base + r;
            const double score = score_of(squares, points + row * d, d);
            if (score == NOTHING) {
                summary.low.offer(0.0, row);
                ++summary.tally;
                continue;
            }
            summary.high.offer(score, row);
            if (score > level) {
                const i64 slot = (i64)atomicAdd(found, 1ULL);
                if (slot < capacity) {
                    scores[slot] = score;
                    rows[slot] = row;
                }
            }
        }
    });
    summary.publish(partials);
}
