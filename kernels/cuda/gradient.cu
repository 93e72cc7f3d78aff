// Passes over the points that keep the paper's g. `points` holds the rows from `first`,
// while `g` and `marks` cover all rows. A point that is not live has g = -inf, and marks[row] is
// non-zero on the support.

// Summary: high is the largest g, and low the smallest on the support.
__device__ inline void watch(Summary& summary, double g, bool supported, i64 row) {
    summary.high.offer(g, row);
    if (supported) summary.low.offer(-g, row);
}

// g += gain * y^2 for a map with one output, after setting the mark of row `changed`.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, 1)
update(P given, i64 first, const double* map, double* g,
       unsigned char* marks, double gain, i64 changed, int supported, double* desk) {
    typedef Mapper<P, D, LINE> M;
    __shared__ typename M::Storage storage;
    const P points = given.template of_width<D>();
    const int d = points.d;
    M mapper(storage, points, Map(map, d, 1));
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(points.rows, [&](i64 base, int rows) {
        mapper.apply(points.from(base), Consecutive{rows}, rows, Output{}, [&](int r, Output line) {
            const i64 row = first + base + r;
            if (g[row] == -infinity()) return;
            if (row == changed) marks[row] = supported;
            const double value = fma(gain * line.y, line.y, g[row]);
            g[row] = value;
            watch(summary, value, marks[row], row);
        });
    });
    summary.conclude(points, first, desk);
}

// g = |y|^2. With growth > 0 this is the distance filter: a point off the support whose old value
// times `growth` stays below 1 keeps that bound, and is not even read. tally counts the others.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, 1)
rebuild(P given, i64 first, const double* map, int k,
        double* g, const unsigned char* marks, double growth, double* desk) {
    typedef Mapper<P, D, LIFTED> M;
    __shared__ typename M::Storage storage;
    __shared__ bool due[M::ROWS];
    const P points = given.template of_width<D>();
    const int d = points.d;
    M mapper(storage, points, Map(map, d, k));
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(points.rows, [&](i64 base, int rows) {
        bool any = false;
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            const i64 row = first + base + r;
            const double old = r < rows ? g[row] : -infinity();
            const bool live = old > -infinity();
            due[r] = live && (growth <= 0.0 || marks[row] || old * growth >= 1.0);
            any = any || due[r];
            if (live && !due[r]) {
                g[row] = old * growth;
                watch(summary, old * growth, false, row);
            }
        }
        if (!__syncthreads_or(any)) return;
        mapper.apply(points.from(base), Wanted{due}, rows, Norm<double>{}, [&](int r, Norm<double> norm) {
            if (!due[r]) return;
            const i64 row = first + base + r;
            g[row] = norm.square;
            watch(summary, norm.square, marks[row], row);
            ++summary.tally;
        });
    });
    summary.conclude(points, first, desk);
}

// For the Kumar-Yildirim start. Summary: the greatest and least y of a map with one output.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, 1)
extremes(P given, i64 first, const double* map,
         const double* g, double* desk) {
    typedef Mapper<P, D, LINE> M;
    __shared__ typename M::Storage storage;
    const P points = given.template of_width<D>();
    const int d = points.d;
    M mapper(storage, points, Map(map, d, 1));
    Summary summary = Summary::empty();

    for_each_tile<M::ROWS>(points.rows, [&](i64 base, int rows) {
        mapper.apply(points.from(base), Consecutive{rows}, rows, Output{}, [&](int r, Output line) {
            const i64 row = first + base + r;
            if (g[row] > -infinity()) watch(summary, line.y, true, row);
        });
    });
    summary.conclude(points, first, desk);
}
