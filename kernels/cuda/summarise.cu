// The second half of the reductions in the paper's strategies.

// Merges the partial summaries into a report: a summary, followed by the d coordinates of its high
// peak. `points` holds the `count` rows from `first`. With `resume`, the report already covers
// earlier rows, so a cloud can pass through in chunks with no wait between. It runs as one block.
template <class T>
__global__ void __launch_bounds__(THREADS)
summarise(const T* points, i64 first, i64 count, int d, const double* partials, int blocks,
          int resume, double* report) {
    Summary summary = Summary::empty();
    if (resume && threadIdx.x == 0) summary.merge(report);
    for (int i = threadIdx.x; i < blocks; i += THREADS) summary.merge(partials + i * SUMMARY);
    summary.reduce_block();

    if (threadIdx.x == 0) summary.store(report);
    const i64 row = summary.high.row - first;
    if (row >= 0 && row < count)
        for (int j = threadIdx.x; j < d; j += THREADS)
            report[SUMMARY + j] = widen(points[row * d + j]);
}
