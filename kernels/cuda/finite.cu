// The check for NaN and infinity.

// Sets g = -inf for the rows that hold such a value. Summary: low is the first such row.
template <class P>
__global__ void __launch_bounds__(THREADS)
mark_missing(P points, i64 first, double* g, double* desk) {
    Summary summary = Summary::empty();
    // Neighbouring threads read neighbouring values. Those that meet one row write the same.
    const bool downwards = points.is_column_major();
    const i64 length = downwards ? points.rows : points.d;
    for (i64 i = grid_index(); i < points.rows * points.d; i += grid_step()) {
        const i64 row = downwards ? i % length : i / length;
        if (is_finite(points.from(row)[downwards ? i / length : i % length])) continue;
        g[first + row] = -infinity();
        summary.low.offer(0.0, first + row);
    }
    summary.conclude(points, first, desk);
}
