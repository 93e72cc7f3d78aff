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

// The first index of this thread, and the step, in a loop over a whole array.
__device__ inline i64 grid_index() { return (i64)blockIdx.x * THREADS + threadIdx.x; }
__device__ inline i64 grid_step() { return (i64)gridDim.x * THREADS; }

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

    // Leaves the summary of the whole block in every thread. Call it at most once in a kernel.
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

    // Writes this block's entry of `partials`, for `summarise` or `settle` to finish.
    __device__ void publish(double* partials) {
        reduce_block();
        if (threadIdx.x == 0) store(partials + ((i64)blockIdx.y * gridDim.x + blockIdx.x) * SUMMARY);
    }
};

template <class T>
__device__ bool row_is_finite(const T* row, int d) {
    bool finite = true;
#pragma unroll 1
    for (int j = 0; j < d; ++j) finite = finite && is_finite(widen(row[j]));
    return finite;
}
