// Types and reductions shared by every kernel.
//
// NVRTC has no standard headers, so nothing here includes one. The launcher joins the headers and
// one .cu file into a single source. Every kernel runs in blocks of THREADS threads. Those that
// hold a row in registers ask for one block a multiprocessor, or ptxas spills to fit more.

typedef long long i64;
typedef unsigned long long u64;

constexpr int THREADS = 128;
constexpr int WARP = 32;
constexpr int WARPS = THREADS / WARP;
constexpr unsigned ALL_LANES = 0xffffffffu;

__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }
__device__ inline bool is_finite(double x) { return fabs(x) < infinity(); }
__device__ inline i64 smaller(i64 a, i64 b) { return a < b ? a : b; }
__device__ inline int smaller(int a, int b) { return a < b ? a : b; }

// CuPy compiles with -ftz=true, under which a plain cast turns a subnormal float into zero. Every
// float that becomes a double must go through here.
__device__ inline double widen(double x) { return x; }
__device__ inline double widen(float x) {
    double wide;
    asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(x));
    return wide;
}

__device__ inline double multiply_add(double a, double b, double c) { return fma(a, b, c); }
__device__ inline float multiply_add(float a, float b, float c) { return fmaf(a, b, c); }

// A hash, for picking rows at random the same way every time.
__device__ inline u64 scrambled(u64 id) {
    id = (id ^ id >> 31) * 0x9E3779B97F4A7C15ULL;
    return (id ^ id >> 29) * 0xBF58476D1CE4E5B9ULL;
}

// The first index of this thread, and the step, in a loop over a whole array.
__device__ inline i64 grid_index() { return (i64)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline i64 grid_step() { return (i64)gridDim.x * THREADS; }

// Tells all its threads whether this block is the last along x to get here, and then clears the
// count. That block sees what thread 0 of each block had written or seen.
__device__ inline bool is_last_to_arrive(unsigned* arrived) {
    bool last = false;
    if (threadIdx.x == 0) {
        __threadfence();
        last = atomicAdd(arrived, 1u) == gridDim.x - 1;
        if (last) *arrived = 0;
        __threadfence();
    }
    return __syncthreads_or(last);
}

// A value and its row. The higher value wins, then the lower row, as with NumPy's argmax. That is
// a total order, so no reduction depends on the order in which threads run.
struct Peak {
    double value;
    i64 row;

    __device__ void offer(double other_value, i64 other_row) {
        if (other_value > value || (other_value == value && other_row < row)) {
            value = other_value;
            row = other_row;
        }
    }

    __device__ void offer_from_lane(int lane_mask) {
        const double other_value = __shfl_xor_sync(ALL_LANES, value, lane_mask);
        offer(other_value, __shfl_xor_sync(ALL_LANES, row, lane_mask));
    }
};

// What a pass reports: two peaks and a count. Each kernel says what they mean to it; a minimum is
// kept as the peak of the negated values. In memory it is SUMMARY doubles, exact up to 2^53 rows.
constexpr int SUMMARY = 5;

struct Summary {
    Peak high, low;
    i64 tally;

    __device__ static Summary empty() {
        const Peak none = {-infinity(), 1LL << 62};
        return {none, none, 0};
    }

    __device__ void merge(const double* other) {
        high.offer(other[0], (i64)other[1]);
        low.offer(other[2], (i64)other[3]);
        tally += (i64)other[4];
    }

    __device__ void store(double* out) const {
        out[0] = high.value;
        out[1] = (double)high.row;
        out[2] = low.value;
        out[3] = (double)low.row;
        out[4] = (double)tally;
    }

    // Leaves the summary of the whole block in every thread. Two calls need a barrier between.
    __device__ void reduce_block() {
        __shared__ double by_warp[WARPS][SUMMARY];
        for (int lane_mask = WARP / 2; lane_mask > 0; lane_mask /= 2) {
            high.offer_from_lane(lane_mask);
            low.offer_from_lane(lane_mask);
            tally += __shfl_xor_sync(ALL_LANES, tally, lane_mask);
        }
        if (threadIdx.x % WARP == 0) store(by_warp[threadIdx.x / WARP]);
        __syncthreads();
        *this = empty();
        for (int warp = 0; warp < WARPS; ++warp) merge(by_warp[warp]);
    }

    // Returns true in one block along x, and leaves the summary of them all in its threads.
    // `partials` has room for a summary for each.
    __device__ bool reduce_grid(double* partials, unsigned* arrived) {
        reduce_block();
        if (threadIdx.x == 0) store(partials + blockIdx.x * SUMMARY);
        if (!is_last_to_arrive(arrived)) return false;
        *this = empty();
#pragma unroll 1
        for (int i = threadIdx.x; i < gridDim.x; i += THREADS) merge(partials + i * SUMMARY);
        reduce_block();
        return true;
    }

    // Writes a report: the summary, and then the coordinates of its high peak, if that is among the
    // `count` rows from `first` that `points` holds. Every thread of one block calls it.
    template <class P>
    __device__ void report(const P& points, i64 first, i64 count, double* out) const {
        if (threadIdx.x == 0) store(out);
        const i64 row = high.row - first;
        if (row < 0 || row >= count) return;
#pragma unroll 1
        for (int j = threadIdx.x; j < points.d; j += THREADS)
            out[SUMMARY + j] = points.from(row)[j];
    }

    // Ends a pass of the paper's strategies. `desk` holds a count of blocks, which starts as zero,
    // then the report, and then room for the partial summaries. Unless `first` is 0, the report
    // already covers earlier rows, so a cloud can pass through in chunks with no wait between.
    template <class P>
    __device__ void conclude(const P& points, i64 first, double* desk) {
        double* out = desk + 1;
        if (first > 0 && grid_index() == 0) merge(out);
        if (reduce_grid(out + SUMMARY + points.d, (unsigned*)desk))
            report(points, first, points.rows, out);
    }
};
