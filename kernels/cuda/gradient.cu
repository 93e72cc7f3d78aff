// Passes over the points that keep the paper's g. `points` holds the `count` rows from `first`,
// while `g` and `marks` cover all rows. A point that is not live has g = -inf, and marks[row] is
// non-zero on the support.

// Summary: high is the largest g, and low the smallest on the support.
__device__ inline void watch(Summary& summary, double g, bool supported, i64 row) {
    summary.high.offer(g, row);
    if (supported) summary.low.offer(-g, row);
}

// g += gain * y^2 for a map with one output, after setting the mark of row `changed`.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
update(const T* __restrict__ points, i64 first, i64 count, const double* map, int d, double* g,
       unsigned char* marks, double gain, i64 changed, int supported, double* partials) {
    typedef Mapper<T, D> M;
    __shared__ typename M::Storage storage;
    M mapper(storage, Map(map, d, 1));
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(count, 1, [&](i64 base, int rows) {
        mapper.load(points + base * d, rows);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            const double y = mapper.line(r);
            const i64 row = first + base + r;
            if (r >= rows || g[row] == -infinity()) continue;
            if (row == changed) marks[row] = supported;
            const double value = fma(gain * y, y, g[row]);
            g[row] = value;
            watch(summary, value, marks[row], row);
        }
    });
    summary.publish(partials);
}

// g = |y|^2. With growth > 0 this is the distance filter: a point off the support whose old value
// times `growth` stays below 1 keeps that bound, and is not even read. tally counts the others.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
rebuild(const T* __restrict__ points, i64 first, i64 count, const double* map, int d, int k,
        double* g, const unsigned char* marks, double growth, double* partials) {
    typedef Mapper<T, D> M;
    __shared__ typename M::Storage storage;
    __shared__ bool due[M::ROWS];
    M mapper(storage, Map(map, d, k));
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(count, 1, [&](i64 base, int rows) {
        bool any = false;
        for (int r = threadIdx.x; r < rows; r += THREADS) {
            const i64 row = first + base + r;
            const double old = g[row];
            const bool live = old > -infinity();
            due[r] = live && (growth <= 0.0 || marks[row] || old * growth >= 1.0);
            any = any || due[r];
            if (live && !due[r]) {
                g[row] = old * growth;
                watch(summary, old * growth, false, row);
            }
        }
        if (!__syncthreads_or(any)) return;
        mapper.load(points + base * d, rows, due);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            Squares squares(k);
            mapper.fold(r, squares);
            if (r >= rows || !due[r]) continue;
            const i64 row = first + base + r;
            g[row] = squares.sum;
            watch(summary, squares.sum, marks[row], row);
            ++summary.tally;
        }
    });
    summary.publish(partials);
}

// For the Kumar-Yildirim start. Summary: the greatest and least y of a map with one output.
template <class T, int D>
__global__ void __launch_bounds__(THREADS, 1)
extremes(const T* __restrict__ points, i64 first, i64 count, const double* map, int d,
         const double* g, double* partials) {
    typedef Mapper<T, D> M;
    __shared__ typename M::Storage storage;
    M mapper(storage, Map(map, d, 1));
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(count, 1, [&](i64 base, int rows) {
        mapper.load(points + base * d, rows);
#pragma unroll 1
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            const double y = mapper.line(r);
            const i64 row = first + base + r;
            if (r < rows && g[row] > -infinity()) watch(summary, y, true, row);
        }
    });
    summary.publish(partials);
}
