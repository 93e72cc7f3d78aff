// Applying y = A (x - c) + b, to row-major points of type T. The arithmetic is in float64, unless
// Real is float, as it is for the scan's screen.
//
// A block copies a tile of rows to shared memory with coalesced loads, and then each thread takes
// whole rows from it. The centre is subtracted first, so far-off data loses no digits.
//
// A kernel declares `__shared__ Mapper<T, D>::Storage`, and for each tile every thread calls
//   load(tile, count, wanted)      rows with wanted[r] false are not read, and give garbage
//   fold(r, sink) or line(r)       for r = threadIdx.x, + THREADS, ... below ROWS, even past count
// `fold` calls sink(i, y[i]) for each output. `line` returns y[0] of a map with one output.

// A map as the launcher packs it: c (d), the order of the columns (d), b (k), A (k x d), and
// whether A is lower triangular. Both c and the columns of A are already in that order. A screen
// has no b, and keeps the scales of its columns there.
struct Map {
    const double *center, *order, *offset, *matrix;
    int d, k;

    __device__ Map(const double* packed, int d, int k)
        : center(packed), order(packed + d), offset(packed + 2 * d), matrix(packed + 2 * d + k),
          d(d), k(k) {}

    __device__ bool is_lower() const { return matrix[k * d] != 0.0; }
};

// Takes a value of column j to its offset from the centre. For a screen the offset is scaled and
// rounded, as mvee_gpu/geometry/screen.py describes.
template <class T, class Real>
struct Origin {
    double center;

    __device__ static Origin of(const Map& map, int j) { return {map.center[j]}; }
    __device__ static double constant(const Map& map, int i) { return map.offset[i]; }
    __device__ double operator()(T x) const { return widen(x) - center; }
};

template <>
struct Origin<double, float> {
    double scale, shift;  // the scale is a power of two, so one fused operation rounds as x - c does

    __device__ static Origin of(const Map& map, int j) {
        return {map.offset[j], -map.center[j] * map.offset[j]};
    }
    __device__ static float constant(const Map&, int) { return 0.0f; }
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
    __device__ static float constant(const Map&, int) { return 0.0f; }
    __device__ float operator()(float x) const { return fmaf(__fsub_rn(x, head), scale, -tail); }
};

// Reads a column's origin from shared memory. A screen of float64 does so as volatile, or the
// compiler would hold every column's pair in registers, and spill.
template <class T, class Real>
__device__ const Origin<T, Real>& fetch(const Origin<T, Real>& origin) { return origin; }

__device__ inline Origin<double, float> fetch(const Origin<double, float>& origin) {
    const volatile Origin<double, float>& stored = origin;
    return {stored.scale, stored.shift};
}

// For d = D up to 32, a row stays in registers. A must be lower triangular with k <= D + 1, unless
// k = 1. That halves the float64 work, which consumer cards do at 1/64 of their float32 rate.
template <class T, int D, class Real = double>
struct Mapper {
    static constexpr int ROWS = THREADS * (D <= 4 ? 4 : D <= 10 ? 2 : 1);
    static constexpr int PITCH = D | 1;  // odd, so that the rows of a warp fall in different banks

    struct Storage {
        Real matrix[D + 1][D], offset[D + 1];
        Origin<T, Real> origin[D];
        T tile[ROWS][PITCH];
        int order[D];
    };

    Storage& shared;
    const int k;

    __device__ Mapper(Storage& shared, const Map& map) : shared(shared), k(map.k) {
        for (int i = threadIdx.x; i < k * D; i += THREADS) shared.matrix[i / D][i % D] = map.matrix[i];
        if (threadIdx.x < k) shared.offset[threadIdx.x] = Origin<T, Real>::constant(map, threadIdx.x);
        if (threadIdx.x < D) {
            shared.origin[threadIdx.x] = Origin<T, Real>::of(map, threadIdx.x);
            shared.order[threadIdx.x] = (int)map.order[threadIdx.x];
        }
    }

    __device__ void load(const T* __restrict__ tile, int count, const bool* wanted = nullptr) {
        constexpr int EACH = ROWS * D / THREADS;
        T staged[EACH];  // all loads are in flight before the first is needed
#pragma unroll
        for (int step = 0; step < EACH; ++step) {
            const int i = step * THREADS + threadIdx.x;
            staged[step] = i < count * D && (!wanted || wanted[i / D]) ? tile[i] : T(0);
        }
        __syncthreads();  // the last tile has been used
#pragma unroll
        for (int step = 0; step < EACH; ++step) {
            const int i = step * THREADS + threadIdx.x;
            shared.tile[i / D][i % D] = staged[step];
        }
        __syncthreads();
    }

    __device__ Real offset_of(int r, int j) const {
        return fetch(shared.origin[j])(shared.tile[r][shared.order[j]]);
    }

    // A small matrix stays in registers from row to row. A larger one would spill them, so it is
    // read as volatile, which keeps the compiler from trying.
    __device__ Real entry(int i, int j) const {
        const Real& value = shared.matrix[i][j];
        return D <= 6 ? value : *(const volatile Real*)&value;
    }

    template <class Sink>
    __device__ void fold(int r, Sink& sink) const {
        Real x[D];
#pragma unroll
        for (int i = 0; i <= D; ++i) {
            if (i >= k) break;
            if (i < D) x[i] = offset_of(r, i);
            Real y = shared.offset[i];
#pragma unroll
            for (int j = 0; j < D; ++j)
                if (j <= i) y = multiply_add(entry(i, j), x[j], y);
            sink(i, y);
        }
    }

    __device__ double line(int r) const {
        double y = shared.offset[0];
#pragma unroll
        for (int j = 0; j < D; ++j) y = fma(entry(0, j), offset_of(r, j), y);
        return y;
    }
};

// D = 0 takes any d and any A. It is a tiled matrix product: a slab of columns against a slab of
// outputs. Only a tile's first sweep comes from device memory; the later ones find it in the cache.
// Outputs go in groups of four, and each group stops at its last column that can be non-zero.
template <class T, class Real>
struct Mapper<T, 0, Real> {
    static constexpr int ROWS = THREADS;
    static constexpr int SLAB = 32;
    static constexpr int GROUP = 4;

    struct Storage {
        alignas(16) Real matrix[SLAB][SLAB + GROUP];  // transposed, so that a group is one load
        Real tile[ROWS][SLAB + 1];
    };

    Storage& shared;
    const Map map;
    const bool lower;
    const T* tile;
    const bool* wanted;
    int count;

    __device__ Mapper(Storage& shared, const Map& map)
        : shared(shared), map(map), lower(map.is_lower()) {}

    __device__ void load(const T* new_tile, int new_count, const bool* new_wanted = nullptr) {
        tile = new_tile;
        count = new_count;
        wanted = new_wanted;
    }

    // Stages the columns from `column`, and their coefficients in `outputs` rows from `output`.
    __device__ void stage(int column, int output, int outputs) {
        const int lane = threadIdx.x % SLAB, j = column + lane;
        __syncthreads();  // the last slab has been used
        if (j < map.d) {
            const Origin<T, Real> origin = Origin<T, Real>::of(map, j);
            const T* values = tile + (int)map.order[j];
#pragma unroll 8
            for (int r = threadIdx.x / SLAB; r < ROWS; r += THREADS / SLAB) {
                const bool real = r < count && (!wanted || wanted[r]);
                shared.tile[r][lane] = origin(real ? values[r * map.d] : T(0));
            }
            for (int i = threadIdx.x / SLAB; i < outputs; i += THREADS / SLAB)
                shared.matrix[lane][i] = output + i < map.k ? map.matrix[(output + i) * map.d + j] : 0.0;
        }
        __syncthreads();
    }

    // Returns how many columns the outputs before `end` use.
    __device__ int columns_before(int end) const { return lower && end < map.d ? end : map.d; }

    template <int OUTPUTS>
    __device__ void multiply(int r, int output, Real (&y)[OUTPUTS]) {
        constexpr int SIZE = OUTPUTS < GROUP ? OUTPUTS : GROUP;
#pragma unroll
        for (int i = 0; i < OUTPUTS; ++i)
            y[i] = output + i < map.k ? Origin<T, Real>::constant(map, output + i) : Real(0);
        for (int column = 0; column < columns_before(output + OUTPUTS); column += SLAB) {
            stage(column, output, OUTPUTS);
#pragma unroll
            for (int first = 0; first < OUTPUTS; first += SIZE) {
                if (output + first >= map.k) break;
                const int columns = (int)smaller(columns_before(output + first + SIZE) - column, SLAB);
#pragma unroll 4
                for (int j = 0; j < columns; ++j) {
                    const Real x = shared.tile[r][j];
#pragma unroll
                    for (int i = first; i < first + SIZE; ++i)
                        y[i] = multiply_add(shared.matrix[j][i], x, y[i]);
                }
            }
        }
    }

    template <class Sink>
    __device__ void fold(int r, Sink& sink) {
        for (int output = 0; output < map.k; output += SLAB) {
            Real y[SLAB];
            multiply(r, output, y);
#pragma unroll
            for (int i = 0; i < SLAB; ++i)
                if (output + i < map.k) sink(output + i, y[i]);
        }
    }

    __device__ double line(int r) {
        Real y[1];
        multiply(r, 0, y);
        return y[0];
    }
};

// A sink for the sum of the first `rank` squares, and the largest of the others, which are the
// residuals across a flat hull. NaN in any output shows in one of the two.
struct Squares {
    int rank;
    double sum, excess;

    __device__ explicit Squares(int rank) : rank(rank), sum(0.0), excess(0.0) {}

    __device__ void operator()(int i, double y) {
        if (i < rank) sum = fma(y, y, sum);
        else excess = y == y ? fmax(excess, y * y) : infinity();
    }
};

// The scores of backends/protocol.py.
constexpr double FAR = 1e200;
constexpr double NOTHING = -1.0;

template <class T>
__device__ double score_of(const Squares& squares, const T* row, int d) {
    if (squares.sum <= FAR && squares.excess <= 1.0) return squares.sum;
    if (!row_is_finite(row, d)) return NOTHING;
    return squares.excess > 1.0 ? FAR * (1.0 + fmin(squares.excess, 1e100)) : FAR;
}

// Calls visit(first row, rows) for this block's share of every `skip`-th tile of `count` rows.
template <int ROWS, class Visit>
__device__ void for_each_tile(i64 count, i64 skip, Visit visit) {
    for (i64 base = blockIdx.x * skip * ROWS; base < count; base += gridDim.x * skip * ROWS)
        visit(base, (int)smaller(count - base, ROWS));
}
