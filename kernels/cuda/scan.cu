// The scan in one frame. It reads each point once, and writes only findings and bounds. haul.cuh
// has the outline.

template <class P, int D>
__global__ void __launch_bounds__(THREADS, blocks_at_once<P>(D))
    scan(P given, const double* map, int rank, double* state, double* pieces, int first_piece,
         int skip, const double* levels, double* findings, i64 capacity, double* partials,
         double* reports) {
    typedef Mapper<P, D, SQUARE> Exact;
    __shared__ typename Exact::Storage storage;
    __shared__ int rows[Exact::ROWS];
    const P points = given.template of_width<D>();
    const int d = points.d;
    Exact exact(storage, points, Map(map, d, d));
    Collector<P> collector(points, rank, state, pieces, first_piece, skip, levels[0], findings,
                           capacity);

    for_each_tile<Exact::ROWS>(collector.due(), [&](int base, int count) {
#pragma unroll
        for (int step = 0; step < Exact::ROWS; step += THREADS)
            rows[step + threadIdx.x] =
                collector.due_row(base + smaller(step + (int)threadIdx.x, count - 1));
        collector.score(exact, rows, count);
    });
    collector.finish(partials, reports);
}

// Rows that wait in a block until they fill a tile for float64.
template <int ROOM>
struct Queue {
    int rows[ROOM];
    int size;

    // Returns the new size.
    __device__ int push(int row) {
        const int slot = atomicAdd(&size, 1);
        rows[slot] = row;
        return slot + 1;
    }
};

// Does the work of `scan`, in float32 for the rows that this proves to be below the level: see
// mvee_gpu/geometry/screen.py. The best of those enters the summary with a bound on its score. The
// others are queued, and so are a pilot's rows and those of a short tile. NaN and overflow fail the
// test. So a row that fails costs what it would in `scan`, whichever rows its neighbours are.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, blocks_at_once<P>(D))
    screened_scan(P given, const double* map, const double* screen_map, double shrink, double slack,
                  double* state, double* pieces, int first_piece, int skip, const double* levels,
                  double* findings, i64 capacity, double* partials, double* reports) {
    typedef Mapper<P, D, SQUARE, float> Screen;
    typedef Mapper<P, (D <= NARROW ? D : 0), SQUARE> Exact;
    __shared__ union {
        typename Screen::Storage screen;
        typename Exact::Storage exact;
    } storage;
    __shared__ Queue<Exact::ROWS + Screen::ROWS> queue;
    const P points = given.template of_width<D>();
    const int d = points.d;
    Collector<P> collector(points, FULL_RANK, state, pieces, first_piece, skip, levels[0], findings,
                           capacity);
    const float safe = __double2float_rd(shrink * fmin(collector.level, 1e30) - slack);
    const int due = collector.due(), step = gridDim.x * Screen::ROWS;
    const int screened = skip == 1 ? due - due % Screen::ROWS : 0;
    int base = blockIdx.x * Screen::ROWS;
    float best = -1.0f;
    int best_row = 0;

    const auto screen_until_full = [&] {
        Screen screen(storage.screen, points, Map(screen_map, d, d));
        bool full = false;
#pragma unroll 1
        for (; base < screened && !full; base += step) {
            unsigned failed = 0;  // a bit for each of this thread's rows
            const float best_before = best;
            int best_here = 0;
            const auto judge = [&](int r, Norm<float> norm) {
                const bool clear = norm.square <= safe, better = clear & (norm.square > best);
                failed |= clear ? 0 : 1u << (r - threadIdx.x) / THREADS;
                best = better ? norm.square : best;
                best_here = better ? r - threadIdx.x : best_here;
            };
            const auto in_order = [](int r) { return r; };
            screen.apply(collector.points.from(base), in_order, Screen::ROWS, Norm<float>{}, judge);
            if (best > best_before) best_row = base + best_here + threadIdx.x;
#pragma unroll 1
            for (; failed; failed &= failed - 1) {
                const int u = 31 - __clz(failed & -failed);
                full = queue.push(base + u * THREADS + threadIdx.x) >= Exact::ROWS;
            }
            full = __syncthreads_or(full);
        }
    };

    for (int r = threadIdx.x; r < Exact::ROWS; r += THREADS)
        queue.rows[r] = 0;  // to fill a short tile
    if (threadIdx.x == 0) queue.size = 0;
    while (base < due) {
        __syncthreads();  // the queue has its size, and the storage is free
        if (base >= screened) {
#pragma unroll 1
            for (int i = base + threadIdx.x; i < smaller(base + Screen::ROWS, due); i += THREADS)
                queue.push(collector.due_row(i));
            base += step;
            __syncthreads();
        } else {
            screen_until_full();
        }
        int waiting = queue.size;
        Exact exact(storage.exact, points, Map(map, d, d));
#pragma unroll 1
        while (waiting >= (base < due ? Exact::ROWS : 1)) {
            const int count = smaller(waiting, Exact::ROWS);
            waiting -= count;
            collector.score(exact, queue.rows + waiting, count);
        }
        if (threadIdx.x == 0) queue.size = waiting;
    }
    if (best >= 0.0f)
        collector.offer(fmin((widen(best) + slack) / shrink, collector.level), best_row);
    collector.finish(partials, reports);
}
