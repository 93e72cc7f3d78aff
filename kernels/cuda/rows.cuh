// Reading a tile of rows, as offsets from a centre. The centre is subtracted first, so far-off data
// loses no digits. P is a kind of `Points`. Offsets are of type Real, which is float for the scan's
// screen, and double otherwise.
//
// Every load is of one value, so a view may start anywhere. A tile's rows are row_of(r), for r
// below ROWS. They need not be consecutive, and all must exist: a short tile names some twice. Row
// u * THREADS + threadIdx.x of a tile is this thread's row u.

// The most columns for which float64 is unrolled. Its tile then has 34 KB of the 48 that every card
// gives a block, and so has a screen's with two rows a thread.
constexpr int NARROW = 32;

// A map y = A (x - c) + b as the launcher packs it: c (d), the order of the columns (d), b (k),
// A (k x d), and whether A is lower triangular. Both c and the columns of A are already in that
// order. A screen has no b, and keeps the scales of its columns there.
struct Map {
    const double *center, *order, *offset, *matrix;
    int d, k;

    __device__ Map(const double* packed, int d, int k)
        : center(packed),
          order(packed + d),
          offset(packed + 2 * d),
          matrix(packed + 2 * d + k),
          d(d),
          k(k) {}

    __device__ bool is_lower() const { return matrix[k * d] != 0.0; }
};

// Takes a value of column j to its offset from the centre. For a screen the offset is scaled and
// rounded, as mvee_gpu/geometry/screen.py describes.
template <class T, class Real>
struct Origin {
    double center;

    __device__ static Origin of(const Map& map, int j) { return {map.center[j]}; }
    __device__ double operator()(T x) const { return widen(x) - center; }
};

template <>
struct Origin<double, float> {
    double scale,
        shift;  // the scale is a power of two, so one fused operation rounds as x - c does

    __device__ static Origin of(const Map& map, int j) {
        return {map.offset[j], -map.center[j] * map.offset[j]};
    }
    __device__ float operator()(double x) const { return __double2float_rn(fma(x, scale, shift)); }
};

// Even one float64 instruction a value would take a consumer card nearly as long as its load.
template <>
struct Origin<float, float> {
    float head, tail, scale;

    __device__ static Origin of(const Map& map, int j) {
        const float head = __double2float_rn(map.center[j]);
        const double tail = (map.center[j] - widen(head)) * map.offset[j];
        return {head, __double2float_rn(tail), __double2float_rn(map.offset[j])};
    }
    __device__ float operator()(float x) const { return fmaf(__fsub_rn(x, head), scale, -tail); }
};

// Column j of a map: where it lies in a row, and its origin.
template <class P, class Real>
struct Column {
    typedef Origin<typename P::Value, Real> Zero;

    i64 place;
    Zero origin;

    __device__ static Column of(const P& points, const Map& map, int j) {
        return {points.place_of((int)map.order[j]), Zero::of(map, j)};
    }
};

// Short rows go straight to registers. The few loads of a row find the same lines of the cache.
template <class P, int D, class Real>
struct RegisterTile {
    // Rows a thread. A screen has about 100 bytes a thread in flight, to cover the memory's
    // latency.
    static constexpr int EACH = sizeof(Real) == 8 ? 4 : (D <= 2 ? 64 : 32) / P::LOADED_BYTES;
    static constexpr int ROWS = EACH * THREADS;

    struct Storage {};

    Column<P, Real> columns[D];
    Real offsets[EACH][D];

    __device__ RegisterTile(Storage&, const P& points, const Map& map) {
#pragma unroll
        for (int j = 0; j < D; ++j) columns[j] = Column<P, Real>::of(points, map, j);
    }

    template <class RowOf>
    __device__ void load(const P& points, RowOf row_of) {
#pragma unroll
        for (int u = 0; u < EACH; ++u) {
            const int row = row_of(u * THREADS + (int)threadIdx.x);
#pragma unroll
            for (int j = 0; j < D; ++j)
                offsets[u][j] = columns[j].origin(points.read(row, columns[j].place));
        }
    }

    __device__ const Real* row(int u) const { return offsets[u]; }
};

// Longer rows pass through shared memory. A thread keeps to one of the D columns while it loads, so
// the loads are coalesced, and it needs only that column's origin. A LEAN tile leaves most
// registers to its caller.
template <class P, int D, class Real, bool LEAN = false>
struct SharedTile {
    static constexpr int EACH = D <= (sizeof(Real) == 8 ? 10 : NARROW) ? 2 : 1;
    static constexpr int ROWS = EACH * THREADS;
    static constexpr int AT_ONCE = THREADS / D;  // the rows that the block loads in one step
    static constexpr int STEPS = (ROWS + AT_ONCE - 1) / AT_ONCE;
    static constexpr int IN_FLIGHT = LEAN ? 16 : 128 / P::LOADED_BYTES;  // loads a thread

    // A row is read 16 bytes at a time. With an odd number of those, its neighbours use other
    // banks.
    static constexpr int VECTOR = 16 / sizeof(Real);
    static constexpr int PITCH = VECTOR * ((D + VECTOR - 1) / VECTOR | 1);

    struct Storage {
        alignas(16) Real offsets[ROWS][PITCH];
    };

    Storage& shared;
    Column<P, Real> column;

    // Neighbouring threads load neighbouring values.
    __device__ static int own_column(const P& points) {
        return points.is_column_major() ? threadIdx.x / AT_ONCE : threadIdx.x % D;
    }

    __device__ static int own_row(const P& points) {
        return points.is_column_major() ? threadIdx.x % AT_ONCE : threadIdx.x / D;
    }

    // It holds the columns from `first`. Any that the map lacks repeat its nearest one.
    __device__ SharedTile(Storage& shared, const P& points, const Map& map, int first = 0)
        : shared(shared),
          column(Column<P, Real>::of(points, map,
                                     max(0, min(first + own_column(points), map.d - 1)))) {}

    template <class RowOf>
    __device__ void load(const P& points, RowOf row_of) {
        __syncthreads();  // the last tile has been used
        fill(points, row_of);
        __syncthreads();
    }

    template <class RowOf>
    __device__ void fill(const P& points, RowOf row_of) {
        if (threadIdx.x >= AT_ONCE * D) return;
#pragma unroll(LEAN ? 1 : STEPS)
        for (int step = 0; step < STEPS; step += IN_FLIGHT) fill_steps(step, points, row_of);
    }

    template <class RowOf>
    __device__ void fill_steps(int first, const P& points, RowOf row_of) {
        const int top = first * AT_ONCE + own_row(points);
        const auto exists = [&](int step) {
            if (ROWS % (AT_ONCE * IN_FLIGHT) == 0) return true;
            return first + step < ROWS / AT_ONCE ||
                   (first + step < STEPS && top + step * AT_ONCE < ROWS);
        };
        typename P::Value values[IN_FLIGHT];
#pragma unroll
        for (int step = 0; step < IN_FLIGHT; ++step)
            if (exists(step))
                values[step] = points.read(row_of(top + step * AT_ONCE), column.place);
#pragma unroll
        for (int step = 0; step < IN_FLIGHT; ++step)
            if (exists(step))
                shared.offsets[top + step * AT_ONCE][own_column(points)] =
                    column.origin(values[step]);
    }

    __device__ const Real* row(int u) const { return shared.offsets[u * THREADS + threadIdx.x]; }
};

template <class P, int D, class Real, bool SHORT = (D <= 4)>
struct Tile : RegisterTile<P, D, Real> {
    using RegisterTile<P, D, Real>::RegisterTile;
};

template <class P, int D, class Real>
struct Tile<P, D, Real, false> : SharedTile<P, D, Real> {
    using SharedTile<P, D, Real>::SharedTile;
};

// Calls visit(first row, rows) for this block's share of the tiles of `count` rows.
template <int ROWS, class Visit>
__device__ void for_each_tile(i64 count, Visit visit) {
#pragma unroll 1
    for (i64 base = (i64)blockIdx.x * ROWS; base < count; base += (i64)gridDim.x * ROWS)
        visit(base, (int)smaller(count - base, (i64)ROWS));
}

// The rows of a tile of `count` consecutive ones.
struct Consecutive {
    int count;

    __device__ int operator()(int r) const { return smaller(r, count - 1); }
};

// The rows of a tile of which only some are wanted. Its first row stands in for the others, which
// are then not read.
struct Wanted {
    const bool* wanted;

    __device__ int operator()(int r) const { return wanted[r] ? r : 0; }
};
