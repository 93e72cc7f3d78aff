// Many small sets, one in each thread. kernels/sets has the method.

using namespace mvee::sets;

template <class T, int D>
struct Reader {
    const T* points;
    int count;

    MVEE_LANES int rows() const { return count; }
    MVEE_LANES Real size() const { return count; }

    MVEE_LANES Row<D> operator()(int row) const {
        Row<D> x;
        double zero = 0.0;  // or NaN, if some coordinate is not finite
#pragma unroll
        for (int j = 0; j < D; ++j) {
            x[j] = widen(points[row * D + j]);
            zero = fma(0.0, x[j], zero);
        }
        x[0] += zero;
        return x;
    }

    MVEE_LANES Row<D> operator()(Real row) const {
        return row >= 0 ? (*this)((int)row) : Row<D>{{not_a_number()}};
    }
};

// Fits the sets from `first` to `last`, but none with over `most_rows`. `declined` holds a count,
// which starts as zero, and then the numbers of those sets, in any order.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
    fit_sets(const T* __restrict__ points, const i64* starts, const i64* sizes, i64 first, i64 last,
             i64 most_rows, double eps, double exact_below, double most_steps, int centered,
             int omits_missing, double* table, i64* declined) {
    const i64 set = first + grid_index();
    if (set >= last) return;
    const Reader<T, D> reader{points + starts[set] * D,
                              sizes[set] <= most_rows ? (int)sizes[set] : 0};
    const Fit<D, Reader<T, D>> fit(
        reader, {eps, exact_below, most_steps, centered != 0, omits_missing != 0});
    if (!fit.write(Axes<D>(fit.frame().transform), 0, ((Record<D>*)table)[set]))
        declined[1 + atomicAdd((u64*)declined, 1ULL)] = set;
}
