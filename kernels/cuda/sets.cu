// Many small sets, each fitted by a team: one thread, or one warp. kernels/sets has the method.
//
// The threads of a team share out the rows of each scan, and pool what they find. They all do the
// rest alike, so they never part ways.

using namespace mvee::sets;

template <class P, int D>
struct Reader {
    P points;
    const i64* listed;  // the numbers of the set's rows; or null, if those are the first ones
    int count;
    int team;

    MVEE_LANES int rows() const { return count; }
    MVEE_LANES Real size() const { return count; }
    MVEE_LANES int first() const { return threadIdx.x & (team - 1); }
    MVEE_LANES int step() const { return team; }
    MVEE_LANES i64 id(int /*lane*/, int row) const { return listed ? __ldg(listed + row) : row; }

    MVEE_LANES Row<D> operator()(int row) const {
        const P point = points.from(id(0, row));
        Row<D> x;
        double zero = 0.0;  // or NaN, if some coordinate is not finite
#pragma unroll
        for (int j = 0; j < D; ++j) {
            x[j] = point[j];
            zero = fma(0.0, x[j], zero);
        }
        x[0] += zero;
        return x;
    }

    MVEE_LANES Row<D> operator()(Real row) const {
        return row >= 0 ? (*this)((int)row) : Row<D>{{not_a_number()}};
    }

    MVEE_LANES Real sum(Real own) const {
#pragma unroll 1
        for (int mask = 1; mask < team; mask *= 2) own += __shfl_xor_sync(ALL_LANES, own, mask);
        return own;
    }

    MVEE_LANES Real largest(Real own) const {
#pragma unroll 1
        for (int mask = 1; mask < team; mask *= 2)
            own = larger(own, __shfl_xor_sync(ALL_LANES, own, mask));
        return own;
    }

    // In turn k the best of all the lists leaves each one that has it, and thread k keeps it.
    template <int SIZE>
    MVEE_LANES void pool(Leaders<SIZE>& own) const {
        static_assert(SIZE <= WARP, "each leader needs a thread to keep it");
        if (team == 1) return;
        Real kept_key = 0.0, kept_row = 0.0;
#pragma unroll 1
        for (int turn = 0; turn < SIZE; ++turn) {
            const Real key = largest(own.keys[0]);
            const bool leads = own.keys[0] == key;
            const Real row = largest(leads ? own.rows[0] : -1.0);
            kept_key = turn == first() ? key : kept_key;
            kept_row = turn == first() ? row : kept_row;
#pragma unroll
            for (int k = 0; k + 1 < SIZE; ++k) {
                own.keys[k] = leads ? own.keys[k + 1] : own.keys[k];
                own.rows[k] = leads ? own.rows[k + 1] : own.rows[k];
            }
        }
#pragma unroll
        for (int k = 0; k < SIZE; ++k) {
            own.keys[k] = __shfl_sync(ALL_LANES, kept_key, k);
            own.rows[k] = __shfl_sync(ALL_LANES, kept_row, k);
        }
    }
};

// What one launch does. backends/cuda/sets.py has the same fields.
struct Shift {
    i64 first, last;  // the numbers of its sets
    i64 thread_rows;  // a longer set is a warp's
    i64 warp_rows;    // a longer set is declined
    Request request;
    int team;
    int is_listed;
};

// A set's rows begin at its start: within its own set of `points`, or within `listed`. `declined`
// holds a count, which begins as zero, and then the numbers of those sets, in any order.
template <class P, int D, bool has_floor>
__global__ void __launch_bounds__(THREADS, 1)
    fit_sets(P given, Shift shift, const i64* listed, const i64* starts, const i64* sizes,
             double* records, i64* support, double* weights, i64* declined) {
    const i64 set = shift.first + (shift.team == 1 ? grid_index() : grid_index() / WARP);
    if (set >= shift.last || (sizes[set] > shift.thread_rows) != (shift.team == WARP)) return;
    const P points = given.template of_width<D>().set(set);
    const Reader<P, D> reader{shift.is_listed ? points : points.from(starts[set]),
                              shift.is_listed ? listed + starts[set] : nullptr,
                              sizes[set] <= shift.warp_rows ? (int)sizes[set] : 0, shift.team};
    const Fit<D, Reader<P, D>, has_floor> fit(reader, shift.request);
    if (reader.first() > 0) return;
    const Table<D, i64> table{(Record<D>*)records, support, weights};
    if (!fit.write(0, table, set)) declined[1 + atomicAdd((u64*)declined, 1ULL)] = set;
}
