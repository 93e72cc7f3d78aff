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

// Points that score above *floor are appended to `scores` and `rows`. *found counts them all, even
// those past `capacity`, so the launcher sees an overflow and scans again with a higher floor.
//
// Summary: high is the best score; low is the first row with NaN or infinity; tally counts those.
struct Findings {
    double level;
    double* scores;
    i64* rows;
    i64 capacity;
    u64* found;
    Summary summary;

    __device__ void note(double score, i64 row) {
        if (score == NOTHING) {
            summary.low.offer(0.0, row);
            ++summary.tally;
            return;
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
};

// Scores every `skip`-th tile in float64. blockIdx.y picks a pair (first row, rows) in `pieces`.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
scan(const T* __restrict__ points, const double* map, int d, int rank, const i64* pieces, i64 skip,
     const double* floor, double* scores, i64* rows, i64 capacity, u64* found, double* partials) {
    typedef Mapper<T, D> M;
    __shared__ typename M::Storage storage;
    M mapper(storage, Map(map, d, d));
    const i64 first = pieces[2 * blockIdx.y];
    Findings findings = {*floor, scores, rows, capacity, found, Summary::empty()};

    for_each_tile<M::ROWS>(pieces[2 * blockIdx.y + 1], skip, [&](i64 base, int count) {
        mapper.load(points + (first + base) * d, count);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            Squares squares(rank);
            mapper.fold(r, squares);
            const i64 row = first + base + r;
            if (r < count) findings.note(score_of(squares, points + row * d, d), row);
        }
    });
    findings.summary.publish(partials);
}

// The float64 score of one row, straight from device memory, for a full and triangular map.
template <class T>
__device__ double score_alone(const T* row, const Map& map) {
    constexpr int GROUP = 4;
    Squares squares(map.d);
#pragma unroll 1
    for (int first = 0; first < map.d; first += GROUP) {
        double y[GROUP] = {};
#pragma unroll 1
        for (int j = 0; j < first + GROUP && j < map.d; ++j) {
            const double x = widen(row[(int)map.order[j]]) - map.center[j];
#pragma unroll
            for (int i = 0; i < GROUP; ++i)
                if (first + i < map.d) y[i] = fma(map.matrix[(first + i) * map.d + j], x, y[i]);
        }
#pragma unroll
        for (int i = 0; i < GROUP; ++i) squares(0, y[i]);
    }
    return score_of(squares, row, map.d);
}

// Does the work of `scan` on every tile, in float32 for the rows that this proves to be below the
// floor: see mvee_gpu/geometry/screen.py. The best of those enters the summary with a bound on its
// score. NaN and overflow fail the test, and so are scored in float64.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
screened_scan(const T* __restrict__ points, const double* map, int any_d, const double* screen,
              double shrink, double slack, const i64* pieces, const double* floor, double* scores,
              i64* rows, i64 capacity, u64* found, double* partials) {
    typedef Mapper<T, D, float> M;
    __shared__ typename M::Storage storage;
    const int d = D ? D : any_d;
    M mapper(storage, Map(screen, d, d));
    const i64 first = pieces[2 * blockIdx.y];
    Findings findings = {*floor, scores, rows, capacity, found, Summary::empty()};
    const float safe = __double2float_rd(shrink * fmin(findings.level, 1e30) - slack);
    float best = -1.0f;
    i64 best_row = 0;

    for_each_tile<M::ROWS>(pieces[2 * blockIdx.y + 1], 1, [&](i64 base, int count) {
        mapper.load(points + (first + base) * d, count);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            float sum = 0.0f;
            auto add_square = [&](int, float y) { sum = fmaf(y, y, sum); };
            mapper.fold(r, add_square);
            if (r >= count) continue;
            const i64 row = first + base + r;
            if (!(sum <= safe)) {
                findings.note(score_alone(points + row * d, Map(map, d, d)), row);
            } else if (sum > best) {
                best = sum;
                best_row = row;
            }
        }
    });
    if (best >= 0.0f)
        findings.summary.high.offer(fmin((widen(best) + slack) / shrink, findings.level), best_row);
    findings.summary.publish(partials);
}
