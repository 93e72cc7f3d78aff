// One pass of a stable radix sort of rows, by one byte of their keys: see backends/cuda/labels.py.
//
// Each warp takes `each` consecutive entries of `rows`. A table has a number for each value of the
// byte and each warp, with those of one value together.

constexpr int BYTE_VALUES = 256;

struct Stretch {
    int lane, warp;  // within the block
    i64 begin, end;

    __device__ Stretch(i64 count, i64 each)
        : lane(threadIdx.x % WARP),
          warp(threadIdx.x / WARP),
          begin(grid_index() / WARP * each),
          end(smaller(begin + each, count)) {}

    __device__ i64 cell(int value) const { return (value * grid_step() + grid_index()) / WARP; }
};

// `bytes` has that byte of each row, `step` apart.
__global__ void __launch_bounds__(THREADS)
    count_bytes(const unsigned char* bytes, int step, const i64* rows, i64 count, i64 each,
                i64* counts) {
    __shared__ unsigned histograms[WARPS][BYTE_VALUES];
    const Stretch own(count, each);
    unsigned* histogram = histograms[own.warp];
    for (int value = own.lane; value < BYTE_VALUES; value += WARP) histogram[value] = 0;
    __syncwarp();
    for (i64 i = own.begin + own.lane; i < own.end; i += WARP)
        atomicAdd(&histogram[bytes[rows[i] * step]], 1u);
    __syncwarp();
    for (int value = own.lane; value < BYTE_VALUES; value += WARP)
        counts[own.cell(value)] = histogram[value];
}

// `starts` is the exclusive prefix sum of the counts.
__global__ void __launch_bounds__(THREADS)
    place_rows(const unsigned char* bytes, int step, const i64* rows, i64 count, i64 each,
               const i64* starts, i64* sorted) {
    __shared__ i64 cursors[WARPS][BYTE_VALUES];
    const Stretch own(count, each);
    i64* next = cursors[own.warp];
    for (int value = own.lane; value < BYTE_VALUES; value += WARP)
        next[value] = starts[own.cell(value)];
    for (i64 base = own.begin; base < own.end; base += WARP) {
        const bool exists = base + own.lane < own.end;
        const i64 row = exists ? rows[base + own.lane] : 0;
        const int value = bytes[row * step];
        unsigned alike = __ballot_sync(ALL_LANES, exists);
#pragma unroll
        for (int bit = 1; bit < BYTE_VALUES; bit *= 2) {
            const unsigned with_bit = __ballot_sync(ALL_LANES, value & bit);
            alike &= value & bit ? with_bit : ~with_bit;
        }
        const int before = __popc(alike & ((1u << own.lane) - 1));
        __syncwarp();  // the cursors have been written
        const i64 place = next[value] + before;
        __syncwarp();  // and read
        if (exists) sorted[place] = row;
        if (exists && before == 0) next[value] = place + __popc(alike);
    }
}
