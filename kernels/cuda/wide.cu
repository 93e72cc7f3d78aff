// What goes before and after cuBLAS's products over wide rows: see backends/cuda/rows.py. Each warp
// takes one row at a time, and its lanes share the columns.

template <class Work>
__device__ void for_each_row(i64 count, const Work& work) {
    for (i64 i = grid_index() / WARP; i < count; i += grid_step() / WARP)
        work(i, (int)threadIdx.x % WARP);
}

template <class Number>
__device__ Number warp_sum(Number value) {
    for (int lane_mask = WARP / 2; lane_mask > 0; lane_mask /= 2)
        value += __shfl_xor_sync(ALL_LANES, value, lane_mask);
    return value;
}

enum Steps { PICK = 1, SHIFT = 2, WEIGH = 4, NARROW_OUTPUT = 8 };

// Writes weight * (x - center) for rows x, and then ones up to `width`. `steps` tells which of the
// arrays are in use. The output is `floats` or `doubles`.
template <class P>
__global__ void __launch_bounds__(THREADS)
    take_rows(P values, i64 count, int width, int steps, const i64* picks, const double* center,
              const double* weights, float* floats, double* doubles) {
    const int d = values.d;
    for_each_row(count, [&](i64 i, int lane) {
        const P row = values.from(steps & PICK ? picks[i] : i);
        const double weight = steps & WEIGH ? weights[i] : 1.0;
        if (sizeof(typename P::Value) == 4 && width == d &&
            (steps & (SHIFT | NARROW_OUTPUT)) == NARROW_OUTPUT) {
            // Each step of the solver comes here, and most cards are slow in float64.
            const float factor = (float)weight;
            for (int j = lane; j < d; j += WARP)
                floats[i * d + j] = factor * (float)row.read(0, row.place_of(j));
            return;
        }
        for (int j = lane; j < width; j += WARP) {
            double value = j < d ? row[j] : 1.0;
            if (j < d && steps & SHIFT) value -= center[j];
            if (steps & NARROW_OUTPUT) {
                floats[i * width + j] = (float)(weight * value);
            } else {
                doubles[i * width + j] = weight * value;
            }
        }
    });
}

template <class P>
__global__ void __launch_bounds__(THREADS) row_dots(P a, i64 count, P b, double* dots) {
    for_each_row(count, [&](i64 i, int lane) {
        const P x = a.from(i), y = b.from(i);
        typename P::Value sum = 0;
        for (int j = lane; j < a.d; j += WARP)
            sum = multiply_add(x.read(0, x.place_of(j)), y.read(0, y.place_of(j)), sum);
        sum = warp_sum(sum);
        if (lane == 0) dots[i] = widen(sum);
    });
}

// The lowest bit of a hash tells whether its row is finite.
template <class P>
__global__ void __launch_bounds__(THREADS)
    row_hashes(P values, i64 count, const i64* picks, i64* hashes) {
    for_each_row(count, [&](i64 i, int lane) {
        u64 hash = 0;
        int missing = 0;
        for (int j = lane; j < values.d; j += WARP) {
            const double value = values.from(picks[i])[j];
            hash += scrambled(scrambled(__double_as_longlong(value)) + j);
            missing += !is_finite(value);
        }
        hash = warp_sum(hash);
        missing = warp_sum(missing);
        if (lane == 0) hashes[i] = (i64)(hash << 1 | (missing == 0));
    });
}
