// The farthest point of each orthant, in any dimension. An orthant's key is one bit an axis, in as
// many words as that takes, and the keys go into a hash table sized by the points, not by 2^d.

// A sink that makes a word of each run of outputs. It holds the last word of a key, and writes any
// others. Only rows so wide that a thread has just one have those.
struct SignBits {
    u64* key;  // null for a row that is not wanted
    int k;
    u64 word;

    template <int K>
    __device__ void operator()(int first, const double (&y)[K]) {
        word = 0;
#pragma unroll
        for (int i = 0; i < K; ++i) word = word << 1 | (y[i] < 0.0);
        if (key && first + K < k) *key++ = word;
    }
};

// Writes the keys of the rows with g > above, and reads no other points.
template <class P, int D>
__global__ void __launch_bounds__(THREADS, 1)
orthant_keys(P given, i64 first, const double* map, int k,
             const double* g, double above, u64* keys) {
    typedef Mapper<P, D, LIFTED> M;
    __shared__ typename M::Storage storage;
    __shared__ bool outside[M::ROWS];
    const P points = given.template of_width<D>();
    const int d = points.d, words = (k + M::K - 1) / M::K;
    M mapper(storage, points, Map(map, d, k));

    for_each_tile<M::ROWS>(points.rows, [&](i64 base, int rows) {
        bool any = false;
        for (int r = threadIdx.x; r < M::ROWS; r += THREADS) {
            outside[r] = r < rows && g[first + base + r] > above;
            any = any || outside[r];
        }
        if (!__syncthreads_or(any)) return;
        const auto key_of = [&](int r) { return keys + (first + base + r) * words; };
        const SignBits empty = {outside[threadIdx.x] ? key_of(threadIdx.x) : nullptr, k, 0};
        mapper.apply(points.from(base), Wanted{outside}, rows, empty, [&](int r, const SignBits& signs) {
            if (outside[r]) key_of(r)[words - 1] = signs.word;
        });
    });
}

// Leaves 1 + the best row of each key somewhere in `table`, which starts as zeros and has room to
// spare. A slot only ever passes to a better row with the same key, so the set of winners does not
// depend on scheduling.
__global__ void __launch_bounds__(THREADS)
claim_orthants(const u64* keys, int words, const double* g, i64 count, double above, u64* table,
               i64 slots) {
    for (i64 row = grid_index(); row < count; row += grid_step()) {
        if (!(g[row] > above)) continue;
        const u64* key = keys + row * words;
        u64 hash = 0;
        for (int w = 0; w < words; ++w) {
            hash = (hash ^ key[w]) * 0x9e3779b97f4a7c15ULL;
            hash ^= hash >> 32;
        }
        u64 slot = hash % slots, expected = 0;
        while (true) {
            const u64 held = atomicCAS(&table[slot], expected, (u64)row + 1);
            if (held == expected) break;
            const i64 rival = (i64)held - 1;
            bool same = true;
            for (int w = 0; w < words; ++w) same = same && keys[rival * words + w] == key[w];
            if (!same) slot = (slot + 1) % slots;
            else if (g[rival] > g[row] || (g[rival] == g[row] && rival < row)) break;
            expected = same ? held : 0;
        }
    }
}
