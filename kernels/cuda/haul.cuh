// What the kernels of one selection share: see mvee_gpu/backends/cuda/scan.py.
//
// A selection takes one or more batches of rows. For each, a scan (scan.cu, or groups.cu by label)
// finds the rows that score above the level of their key, and `settle` (select.cu) raises the
// levels and keeps the best. blockIdx.y picks a piece of the batch. A pilot passes a `skip` above
// 1, and scores one row of every `skip`. Row numbers are doubles, which are exact up to 2^53.

struct Haul {
    double ceiling;     // rows that score more are only counted
    double held;        // how many entries have been written
    double overflowed;  // not zero once a batch has found more than there was room for
    u64 found;          // since the last `settle`, even past the capacity
    u64 vacant, taken;  // see `settle`
    Turns turns;
};

// A run of rows in a batch, of less than 2^31.
struct Piece {
    double position;  // where it starts in `points`
    double count;
    double row;        // where it starts in the input
    unsigned beyond;   // how many of its rows score above the ceiling
    unsigned arrived;  // zero between launches
};

struct Finding {
    double score;
    int piece;
    int row;  // within it
};

static_assert(sizeof(Haul) == 8 * 7 && sizeof(Piece) == 8 * 4, "see scan.py");

// The key of each row of the input, as whole numbers of `width` bytes. With no width, all are 0.
struct Keys {
    const unsigned char* codes;
    int width;

    __device__ int operator()(i64 row) const {
        if (width == 0) return 0;
        const unsigned char* code = codes + row * width;
        return width == 1 ? *code : width == 2 ? *(const unsigned short*)code : *(const int*)code;
    }
};

// Takes the float64 scores of rows of one piece, and reports on it. Summary: high is the best
// score; low is the first row with NaN or infinity; tally counts those.
template <class P>
struct Collector {
    Haul* haul;
    int number;
    Piece* piece;
    P points;
    int rank, skip;
    double level;
    Finding* findings;
    i64 capacity;
    double high = -infinity();
    int high_row = 0, first_missing = 0x7fffffff, missing = 0;

    __device__ Collector(const P& batch, int rank, double* state, double* pieces, int first_piece,
                         int skip, double level, double* findings, i64 capacity)
        : haul((Haul*)state),
          number(first_piece + blockIdx.y),
          piece((Piece*)pieces + number),
          points(batch.from((i64)piece->position)),
          rank(rank),
          skip(skip),
          level(level),
          findings((Finding*)findings),
          capacity(capacity) {}

    // How many rows are due, and which is the i-th. A pilot's lie at random within their runs, so
    // that no period in the data can hide a part of it.
    __device__ int due() const { return (int)piece->count / skip; }
    __device__ int due_row(int i) const {
        if (skip == 1) return i;
        return i * skip + __umulhi((unsigned)(scrambled(~((i64)piece->row + i)) >> 32), skip);
    }

    // Scores the first `count` of a whole tile of rows.
    template <class Exact>
    __device__ void score(Exact& mapper, const int* rows, int count) {
        const auto row_of = [&](int r) { return rows[r]; };
        mapper.apply(points, row_of, count, Squares{rank}, [&](int r, const Squares& squares) {
            note(score_of(squares, points.from(rows[r])), rows[r]);
        });
    }

    __device__ void offer(double score, int row) {
        if (score < high || (score == high && row > high_row)) return;
        high = score;
        high_row = row;
    }

    __device__ void note(double score, int row) {
        if (score == NOTHING) {
            first_missing = smaller(first_missing, row);
            ++missing;
            return;
        }
        offer(score, row);
        if (!(score > level)) return;
        if (score > haul->ceiling) {
            atomicAdd(&piece->beyond, 1u);
        } else {
            const i64 slot = (i64)atomicAdd(&haul->found, 1ULL);
            if (slot < capacity) findings[slot] = {score, number, row};
        }
    }

    // The report has rows of the input.
    __device__ void finish(double* partials, double* reports) {
        const i64 first = (i64)piece->row;
        Summary summary = Summary::empty();
        if (high > NOTHING) summary.high = {high, first + high_row};
        if (missing > 0) summary.low = {0.0, first + first_missing};
        summary.tally = missing;
        if (!summary.reduce_grid(partials + blockIdx.y * gridDim.x * SUMMARY, &piece->arrived))
            return;
        summary.report(points, first, (i64)piece->count,
                       reports + (i64)number * (SUMMARY + points.d));
    }
};
