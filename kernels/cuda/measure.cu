// Ellipsoid.distance and Ellipsoid.contains for points on the device.

// The sum of the first `rank` squares, as if in twice the precision: the errors of each difference,
// product and sum are recovered exactly and added back. The intrinsics stop the compiler from
// fusing the operations whose rounding is being measured.
__device__ inline double sum_error(double a, double b, double sum) {
    const double b_part = __dadd_rn(sum, -a);
    return __dadd_rn(__dadd_rn(a, -__dadd_rn(sum, -b_part)), __dadd_rn(b, -b_part));
}

// `value(j)` is the point's coordinate for column j of the matrix.
template <class Value>
__device__ double precise_square(const Value& value, const double* center, const double* matrix, int d,
                                 int rank) {
    double total = 0.0;
#pragma unroll 1
    for (int i = 0; i < rank; ++i) {
        double y = 0.0, error = 0.0;
#pragma unroll 1
        for (int j = 0; j < d; ++j) {
            const double x = value(j), a = matrix[i * d + j];
            const double offset = __dadd_rn(x, -center[j]);
            const double product = __dmul_rn(a, offset), sum = __dadd_rn(y, product);
            error += a * sum_error(x, -center[j], offset) + fma(a, offset, -product) +
                     sum_error(y, product, sum);
            y = sum;
        }
        total = fma(y + error, y + error, total);
    }
    return total;
}

// Distances within `doubt` of 1 are taken again, from `precise()`.
template <class P, class Precise>
__device__ double distance_of(const Squares& squares, const P& row, double doubt, const Precise& precise) {
    double distance = sqrt(squares.sum);
    if (fabs(distance - 1.0) <= doubt) distance = sqrt(precise());
    // Rounding across a flat hull grows with the distance along it.
    if (!is_finite(distance) || !(squares.excess <= fmax(squares.sum, 1.0))) {
        distance = infinity();
#pragma unroll 1
        for (int j = 0; j < row.d; ++j)
            if (row[j] != row[j]) distance = row[j];
    }
    return distance;
}

// Fills `inside` if `as_mask`, and
// otherwise `distances`.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, 1)
measure(P given, i64 first, const double* packed, int rank,
        double doubt, int as_mask, bool* inside, double* distances) {
    typedef Mapper<P, D, SQUARE> M;
    __shared__ typename M::Storage storage;
    const P points = given.template of_width<D>();
    const int d = points.d;
    const Map map(packed, d, d);
    M mapper(storage, points, map);

    for_each_tile<M::ROWS>(points.rows, [&](i64 base, int rows) {
        const auto answer = [&](int r, const Squares& squares) {
            const P row = points.from(base + r);
            const auto value = [&](int j) { return row[(int)map.order[j]]; };
            const double distance = distance_of(squares, row, doubt, [&] {
                return precise_square(value, map.center, map.matrix, d, rank);
            });
            if (as_mask) inside[first + base + r] = distance <= 1.0;
            else distances[first + base + r] = distance;
        };
        mapper.apply(points.from(base), Consecutive{rows}, rows, Squares{rank}, answer);
    });
}

// The same for (sets, rows, d) points, from set `first` on. Each set has a frame of its own, followed
// by its noise.
template <class P>
__global__ void __launch_bounds__(THREADS, 1)
measure_sets(P points, i64 first, const double* frames, int as_mask, bool* inside, double* distances) {
    const int d = points.d, width = 2 + d + d * d;
    for (i64 i = grid_index(); i < points.sets * points.rows; i += grid_step()) {
        const i64 set = i / points.rows, answer = first * points.rows + i;
        const P row = points.set(set).from(i - set * points.rows);
        const double* frame = frames + (first + set) * width;
        const auto value = [&](int j) { return row[j]; };
        const double distance = distance_of(squares_in(frame, row), row, frame[width - 1], [&] {
            return precise_square(value, frame + 1, frame + 1 + d, d, (int)frame[0]);
        });
        if (as_mask) inside[answer] = distance <= 1.0;
        else distances[answer] = distance;
    }
}
