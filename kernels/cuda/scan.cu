// The default solver's scan. It reads each point once, and writes only candidates and bounds.
//
// A scan takes one or more batches of rows. For each, `scan` or `screened_scan` collects the points
// above a level, and `settle` raises the level and keeps the best. All that passes from one launch
// to the next stays on the device. Row numbers are stored as doubles, which are exact up to 2^53.

// The state of a scan.
struct Tally {
    double level;       // points that score no more than this are not candidates
    double held;        // how many entries `settle` has written
    double overflowed;  // not zero once a batch has found more than there was room for
    u64 found;          // in this batch, even past the capacity
};

// A run of rows in a batch: where it starts in `points`, its length, and its first input row.
struct Piece {
    double position, count, row;
};

struct Finding {
    double score, position, row;
};

// Summary: high is the best score; low is the first row with NaN or infinity; tally counts those.
// Its rows count from the start of the piece that blockIdx.y picks.
struct Collector {
    Piece piece;
    double level;
    Tally* tally;
    Finding* findings;
    i64 capacity;
    Summary summary;

    __device__ Collector(const double* pieces, double* state, double* found, i64 capacity)
        : piece(((const Piece*)pieces)[blockIdx.y]), level(((Tally*)state)->level),
          tally((Tally*)state), findings((Finding*)found), capacity(capacity),
          summary(Summary::empty()) {}

    __device__ void note(double score, i64 row) {
        if (score == NOTHING) {
            summary.low.offer(0.0, row);
            ++summary.tally;
            return;
        }
        summary.high.offer(score, row);
        if (score > level) {
            const i64 slot = (i64)atomicAdd(&tally->found, 1ULL);
            if (slot < capacity) findings[slot] = {score, piece.position + row, piece.row + row};
        }
    }
};

// Scores every `skip`-th tile in float64.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
scan(const T* __restrict__ points, int d, const double* map, int rank, const double* pieces,
     i64 skip, double* state, double* findings, i64 capacity, double* partials) {
    typedef Mapper<T, D> M;
    __shared__ typename M::Storage storage;
    M mapper(storage, Map(map, d, d));
    Collector collector(pieces, state, findings, capacity);
    points += (i64)collector.piece.position * d;

    for_each_tile<M::ROWS>((i64)collector.piece.count, skip, [&](i64 base, int count) {
        mapper.load(points + base * d, count);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            Squares squares(rank);
            mapper.fold(r, squares);
            const i64 row = base + r;
            if (r < count) collector.note(score_of(squares, points + row * d, d), row);
        }
    });
    collector.summary.publish(partials);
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

// Does the work of `scan`, in float32 for the rows that this proves to be below the level: see
// mvee_gpu/geometry/screen.py. The best of those enters the summary with a bound on its score. NaN
// and overflow fail the test, and so are scored in float64.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
screened_scan(const T* __restrict__ points, int any_d, const double* map, const double* screen,
              double shrink, double slack, const double* pieces, i64 skip, double* state,
              double* findings, i64 capacity, double* partials) {
    typedef Mapper<T, D, float> M;
    __shared__ typename M::Storage storage;
    const int d = D ? D : any_d;
    M mapper(storage, Map(screen, d, d));
    Collector collector(pieces, state, findings, capacity);
    points += (i64)collector.piece.position * d;
    const float safe = __double2float_rd(shrink * fmin(collector.level, 1e30) - slack);
    float best = -1.0f;
    i64 best_row = 0;

    for_each_tile<M::ROWS>((i64)collector.piece.count, skip, [&](i64 base, int count) {
        mapper.load(points + base * d, count);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            float sum = 0.0f;
            auto add_square = [&](int, float y) { sum = fmaf(y, y, sum); };
            mapper.fold(r, add_square);
            if (r >= count) continue;
            const i64 row = base + r;
            if (!(sum <= safe)) {
                collector.note(score_alone(points + row * d, Map(map, d, d)), row);
            } else if (sum > best) {
                best = sum;
                best_row = row;
            }
        }
    });
    if (best >= 0.0f)
        collector.summary.high.offer(fmin((widen(best) + slack) / shrink, collector.level), best_row);
    collector.summary.publish(partials);
}

template <class T>
__device__ void copy_row(const T* row, int d, double* to) {
#pragma unroll 1
    for (int j = 0; j < d; ++j) to[j] = widen(row[j]);
}

// Writes a piece's summary, with input rows, and then the coordinates of its best point.
template <class T>
__device__ void report_piece(const T* points, int d, Piece piece, const double* partials, int count,
                             double* report) {
    Summary summary = Summary::empty();
    for (int i = threadIdx.x; i < count; i += THREADS) summary.merge(partials + i * SUMMARY);
    summary.reduce_block();
    if (threadIdx.x > 0) return;
    if (summary.high.value > NOTHING)
        copy_row(points + ((i64)piece.position + summary.high.row) * d, d, report + SUMMARY);
    summary.high.row += (i64)piece.row;
    summary.low.row += (i64)piece.row;
    summary.store(report);
}

// Puts the findings above `level` among the entries (score, row, coordinates), in no order, and
// returns how many entries there then are. They first take the places of those that fell behind.
template <class T>
__device__ i64 admit(const T* points, int d, const Finding* findings, i64 count, double level,
                     double* entries, i64 held, double* vacancies) {
    __shared__ unsigned vacant, taken;
    if (threadIdx.x == 0) vacant = taken = 0;
    __syncthreads();
    for (i64 i = threadIdx.x; i < held; i += THREADS)
        if (!(entries[i * (d + 2)] > level)) vacancies[atomicAdd(&vacant, 1u)] = i;
    __syncthreads();
    for (i64 i = threadIdx.x; i < count; i += THREADS) {
        if (!(findings[i].score > level)) continue;
        const unsigned turn = atomicAdd(&taken, 1u);
        double* entry = entries + (turn < vacant ? (i64)vacancies[turn] : held + turn - vacant) * (d + 2);
        entry[0] = findings[i].score;
        entry[1] = findings[i].row;
        copy_row(points + (i64)findings[i].position * d, d, entry + 2);
    }
    __syncthreads();
    return taken > vacant ? held + taken - vacant : held;
}

// Ends a batch. Block 0 raises the level until at most `keep` points exceed it, and admits the new
// ones. Block b > 0 reports on piece b - 1. A pilot has block 0 alone, and only raises the level by
// its own findings. Past its `capacity` findings, `scratch` has room for `keep` numbers.
template <class T>
__global__ void __launch_bounds__(THREADS, 1)
settle(const T* points, int d, const double* pieces, const double* partials, int per_piece,
       double* reports, double* state, double* scratch, i64 capacity, i64 keep, double* entries) {
    if (blockIdx.x > 0) {
        const i64 piece = blockIdx.x - 1;
        report_piece(points, d, ((const Piece*)pieces)[piece], partials + piece * per_piece * SUMMARY,
                     per_piece, reports + piece * (SUMMARY + d));
        return;
    }
    const Tally before = *(Tally*)state;
    const Finding* findings = (const Finding*)scratch;
    const bool pilot = gridDim.x == 1;
    const i64 count = smaller((i64)before.found, capacity), held = pilot ? 0 : (i64)before.held;
    Tally after = {before.level, before.held, before.overflowed + ((i64)before.found > capacity), 0};
    if (count + held > keep) {
        auto score = [&](i64 i) { return i < count ? findings[i].score : entries[(i - count) * (d + 2)]; };
        after.level = fmax(before.level, level_for(keep, count + held, score));
    }
    if (!pilot)
        after.held = admit(points, d, findings, count, after.level, entries, held, scratch + 3 * capacity);
    // Threads that pass no barrier above have nothing to do, whichever state they read.
    if (threadIdx.x == 0) *(Tally*)state = after;
}

// Copies some rows to `table` (count, d).
template <class T>
__global__ void __launch_bounds__(THREADS)
gather(const T* points, int d, const i64* rows, i64 count, double* table) {
    for (i64 i = grid_index(); i < count; i += grid_step())
        copy_row(points + rows[i] * d, d, table + i * d);
}
