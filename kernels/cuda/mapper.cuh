// Applying a `Map` to a tile of rows. Each thread takes whole rows.
//
// A kernel declares `__shared__ Mapper<P, D, FORM>::Storage`, and for each tile every thread calls
//
//     mapper.apply(points, row_of, count, sink, visit)
//
// For each r below `count`, a copy of `sink` takes the outputs of row_of(r), and visit(r, copy) is
// called. A sink takes them in runs, as sink(index of the first, y). A run may reach past either
// end of the outputs, and is zero there.

// The outputs of a map with d columns. A triangle halves the float64 work, which consumer cards do
// at 1/64 of their float32 rate.
enum Form {
    LINE,    // one
    SQUARE,  // up to d, in a lower triangle, with no b
    LIFTED,  // up to d + 1, in a lower triangle
};

// How many blocks a multiprocessor should hold at least, so that some load while others multiply.
// That limits a thread to 65,536 / (blocks x THREADS) registers. These are the most
// at which no width spills, on any card.
template <class P>
constexpr int blocks_at_once(int D) {
    const int most_for_four = __CUDA_ARCH__ < 1000 ? 25 : 16;
    if (D == 0 || D > 40) return 2;
    return D <= 3 && P::IS_PACKED ? 5 : D <= most_for_four ? 4 : 3;
}

__device__ inline double constant_of(const Map& map, int i) {
    return i >= 0 && i < map.k ? map.offset[i] : 0.0;
}

// For d = D, with every loop unrolled and a row's outputs in registers.
template <class P, int D, Form FORM, class Real = double>
struct Mapper {
    typedef Tile<P, D, Real> Rows;
    static constexpr int ROWS = Rows::ROWS;
    static constexpr int K = FORM == LINE ? 1 : FORM == SQUARE ? D : D + 1;
    static constexpr int TOGETHER = Rows::EACH > 1 ? 2 : 1;  // rows that share a load of the matrix

    // The matrix holds the entries that can be non-zero in the order of their use, which is column
    // by column. So they are loaded 16 bytes at a time.
    __device__ static constexpr int top_of(int j) { return FORM == LINE ? 0 : j; }
    __device__ static constexpr int place(int i, int j) {
        return FORM == LINE ? j : j * K - j * (j + 1) / 2 + i;
    }

    struct Storage {
        alignas(16) Real matrix[FORM == LINE ? D : D * K - D * (D - 1) / 2];
        alignas(16) Real constants[K];
        typename Rows::Storage rows;
    };

    Storage& shared;
    Rows rows;

    __device__ Mapper(Storage& shared, const P& points, const Map& map)
        : shared(shared), rows(shared.rows, points, map) {
#pragma unroll 1
        for (int entry = threadIdx.x; entry < K * D; entry += THREADS) {
            const int i = entry / D, j = entry % D;
            if (i >= top_of(j)) shared.matrix[place(i, j)] = i < map.k ? map.matrix[entry] : 0.0;
        }
        if (FORM != SQUARE && threadIdx.x < K)
            shared.constants[threadIdx.x] = constant_of(map, threadIdx.x);
        __syncthreads();
    }

    template <class RowOf, class Sink, class Visit>
    __device__ void apply(const P& points, RowOf row_of, int count, const Sink& empty,
                          Visit visit) {
        rows.load(points, row_of);
#pragma unroll
        for (int first = 0; first < Rows::EACH; first += TOGETHER) {
            if (count < ROWS && first * THREADS + threadIdx.x >= count) break;
            Real y[TOGETHER][K];
            multiply(first, y);
#pragma unroll
            for (int u = 0; u < TOGETHER; ++u) {
                const int r = (first + u) * THREADS + threadIdx.x;
                Sink sink = empty;
                sink(0, y[u]);
                if (count == ROWS || r < count) visit(r, sink);
            }
        }
    }

    __device__ void multiply(int first, Real (&y)[TOGETHER][K]) const {
#pragma unroll
        for (int i = 0; i < K; ++i) {
#pragma unroll
            for (int u = 0; u < TOGETHER; ++u)
                y[u][i] = FORM == SQUARE ? Real(0) : shared.constants[i];
        }
#pragma unroll
        for (int j = 0; j < D; ++j) {
#pragma unroll
            for (int i = top_of(j); i < K; ++i) {
#pragma unroll
                for (int u = 0; u < TOGETHER; ++u)
                    y[u][i] =
                        multiply_add(shared.matrix[place(i, j)], rows.row(first + u)[j], y[u][i]);
            }
        }
    }
};

// D = 0 takes any d and any A. It is a tiled matrix product: a slab of columns against a slab of
// outputs. Only a tile's first sweep comes from device memory; the later ones find it in the cache.
// The short slab comes first, where a triangle has the least to do, so the cost is smooth in d.
template <class P, Form FORM, class Real>
struct Mapper<P, 0, FORM, Real> {
    static constexpr int SLAB = 32;
    static constexpr int K = FORM == LINE ? 1 : SLAB;
    static constexpr int GROUP = 4;  // columns that are skipped or taken together
    typedef SharedTile<P, SLAB, Real, true> Rows;
    static constexpr int EACH = Rows::EACH;
    static constexpr int ROWS = Rows::ROWS;

    struct Storage {
        alignas(16) Real matrix[SLAB][FORM == LINE ? 1 : Rows::PITCH];  // transposed
        typename Rows::Storage rows;
    };

    Storage& shared;
    const Map map;

    __device__ Mapper(Storage& shared, const P&, const Map& map) : shared(shared), map(map) {}

    template <class RowOf, class Sink, class Visit>
    __device__ void apply(const P& points, RowOf row_of, int count, const Sink& empty,
                          Visit visit) {
        const bool lower = FORM != LINE && map.is_lower();
        const int start = -(-map.k & (K - 1));
        Sink sinks[EACH];
#pragma unroll
        for (int u = 0; u < EACH; ++u) sinks[u] = empty;
#pragma unroll 1
        for (int output = start; output < map.k; output += K) {
            Real y[EACH][K];
#pragma unroll
            for (int i = 0; i < EACH * K; ++i)
                y[i / K][i % K] = FORM == SQUARE ? 0.0 : constant_of(map, output + i % K);
            const int end = lower ? smaller(output + SLAB, map.d) : map.d;
#pragma unroll 1
            for (int column = start; column < end; column += SLAB) {
                Rows rows(shared.rows, points, map, column);
                __syncthreads();  // the last slab has been used
                rows.fill(points, row_of);
                stage(output, column);
                __syncthreads();
                if (threadIdx.x >= count) continue;
                const int first = max(-column, 0) / GROUP;
                if (lower && column == output)
                    multiply_triangle(rows, first, y);
                else
                    multiply_square(rows, first, y);
            }
#pragma unroll
            for (int u = 0; u < EACH; ++u) sinks[u](output, y[u]);
        }
#pragma unroll
        for (int u = 0; u < EACH; ++u)
            if (u * THREADS + threadIdx.x < count) visit(u * THREADS + threadIdx.x, sinks[u]);
    }

    // Stages the coefficients of a slab, with zeros where the map has none. Every load is made, so
    // that they are all in flight at once.
    __device__ void stage(int output, int column) {
        const int lane = threadIdx.x % SLAB, j = column + lane;
        const double* entries = map.matrix + max(0, min(j, map.d - 1));
#pragma unroll
        for (int step = 0; step < K; step += THREADS / SLAB) {
            const int within = smaller(step + (int)threadIdx.x / SLAB, K - 1), i = output + within;
            const Real entry = __ldg(entries + max(i, 0) * map.d);
            shared.matrix[lane][within] = i >= 0 && j >= 0 && j < map.d ? entry : Real(0);
        }
    }

    // Adds the products of a group of columns. Those above the diagonal are left out if LOWER.
    template <bool LOWER>
    __device__ void multiply_group(const Rows& rows, int group, Real (&y)[EACH][K]) const {
#pragma unroll
        for (int step = 0; step < GROUP; ++step) {
            const int j = group * GROUP + step;
#pragma unroll
            for (int i = 0; i < K; ++i) {
#pragma unroll
                for (int u = 0; u < EACH; ++u)
                    if (!LOWER || i >= j)
                        y[u][i] = multiply_add(shared.matrix[j][i], rows.row(u)[j], y[u][i]);
            }
        }
    }

    // Both take the groups from `first`.
    __device__ void multiply_square(const Rows& rows, int first, Real (&y)[EACH][K]) const {
#pragma unroll 1
        for (int group = first; group < SLAB / GROUP; ++group)
            multiply_group<false>(rows, group, y);
    }

    __device__ void multiply_triangle(const Rows& rows, int first, Real (&y)[EACH][K]) const {
#pragma unroll
        for (int group = 0; group < SLAB / GROUP; ++group)
            if (group >= first) multiply_group<true>(rows, group, y);
    }
};

// A sink for the output of a LINE.
struct Output {
    double y;

    __device__ void operator()(int, const double (&run)[1]) { y = run[0]; }
};

// A sink for the sum of all the squares.
template <class Real>
struct Norm {
    Real square;

    template <int K>
    __device__ void operator()(int, const Real (&y)[K]) {
#pragma unroll
        for (int i = 0; i < K; ++i) square = multiply_add(y[i], y[i], square);
    }
};

constexpr int FULL_RANK = 0x7fffffff;

// A sink for the sum of the first `rank` squares, and the largest of the others, which are the
// residuals across a flat hull. NaN in any output shows in one of the two.
struct Squares {
    int rank;
    double sum = 0.0, excess = 0.0;

    __device__ void add(int i, double y) {
        if (i < rank)
            sum = fma(y, y, sum);
        else
            excess = y == y ? fmax(excess, y * y) : infinity();
    }

    template <int K>
    __device__ void operator()(int first, const double (&y)[K]) {
        if (first + K <= rank) {
#pragma unroll
            for (int i = 0; i < K; ++i) sum = fma(y[i], y[i], sum);
        } else {
#pragma unroll
            for (int i = 0; i < K; ++i) add(first + i, y[i]);
        }
    }
};

// A frame is a rank, a centre and a stacked map.
template <class P>
__device__ Squares squares_in(const double* frame, const P& row) {
    const int d = row.d;
    Squares squares{(int)frame[0]};
    for (int i = 0; i < d; ++i) {
        const double* weights = frame + 1 + (i + 1) * d;
        double y = 0.0;
        for (int j = 0; j < d; ++j) y = fma(weights[j], row[j] - frame[1 + j], y);
        squares.add(i, y);
    }
    return squares;
}

// The scores of backends/selection.py.
constexpr double FAR = 1e200;
constexpr double NOTHING = -1.0;

template <class P>
__device__ double score_of(const Squares& squares, const P& row) {
    if (squares.sum <= FAR && squares.excess <= 1.0) return squares.sum;
    if (!row_is_finite(row)) return NOTHING;
    return squares.excess > 1.0 ? FAR * (1.0 + fmin(squares.excess, 1e100)) : FAR;
}
