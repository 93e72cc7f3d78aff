// The check for NaN and infinity, as one flat, coalesced read.

// Sets g = -inf for the rows that hold such a value. Threads that meet the same row write the same
// value. Summary: low is the first such row.
template <class T>
__global__ void __launch_bounds__(THREADS)
mark_missing(const T* __restrict__ points, i64 first, i64 count, int d, double* g, double* desk) {
    Summary summary = Summary::empty();
    for (i64 i = grid_index(); i < count * d; i += grid_step()) {
        if (is_finite(widen(points[i]))) continue;
        g[first + i / d] = -infinity();
        summary.low.offer(0.0, first + i / d);
    }
    summary.conclude(points, first, count, d, desk);
}
