// Ellipsoid.distance and Ellipsoid.contains for points on the device.

// The sum of the first `rank` squares, as if in twice the precision: the errors of each difference,
// product and sum are recovered exactly and added back. The intrinsics stop the compiler from
// fusing the operations whose rounding is being measured.
__device__ inline double sum_error(double a, double b, double sum) {
    const double b_part = __dadd_rn(sum, -a);
    return __dadd_rn(__dadd_rn(a, -__dadd_rn(sum, -b_part)), __dadd_rn(b, -b_part));
}

template <class T>
__device__ double precise_square(const T* row, const Map& map, int rank) {
    double total = 0.0;
#pragma unroll 1
    for (int i = 0; i < rank; ++i) {
        double y = 0.0, error = 0.0;
#pragma unroll 1
        for (int j = 0; j < map.d; ++j) {
            const double x = widen(row[(int)map.order[j]]), a = map.matrix[i * map.d + j];
            const double offset = __dadd_rn(x, -map.center[j]);
            const double product = __dmul_rn(a, offset), sum = __dadd_rn(y, product);
            error += a * sum_error(x, -map.center[j], offset) + fma(a, offset, -product) +
                     sum_error(y, product, sum);
            y = sum;
        }
        total = fma(y + error, y + error, total);
    }
    return total;
}

// Distances within `doubt` of 1 are taken again precisely. Fills `inside` if `as_mask`, and
// otherwise `distances`.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
measure(const T* __restrict__ points, i64 first, i64 count, const double* packed, int any_d, int rank,
        double doubt, int as_mask, bool* inside, double* distances) {
    typedef Mapper<T, D, SQUARE> M;
    __shared__ typename M::Storage storage;
    const int d = D ? D : any_d;
    const Map map(packed, d, d);
    M mapper(storage, map);

    for_each_tile<M::ROWS>(count, [&](i64 base, int rows) {
        const auto answer = [&](int r, const Squares& squares) {
            const T* row = points + (base + r) * d;
            double distance = sqrt(squares.sum);
            if (fabs(distance - 1.0) <= doubt) distance = sqrt(precise_square(row, map, rank));
            // Rounding across a flat hull grows with the distance along it.
            if (!is_finite(distance) || !(squares.excess <= fmax(squares.sum, 1.0))) {
                distance = infinity();
#pragma unroll 1
                for (int j = 0; j < d; ++j)
                    if (row[j] != row[j]) distance = widen(row[j]);
            }
            if (as_mask) inside[first + base + r] = distance <= 1.0;
            else distances[first + base + r] = distance;
        };
        mapper.apply(points + base * d, Consecutive{rows}, rows, Squares{rank}, answer);
    });
}
