// The caller's array, read where it lies: of any real type, and with any strides.

struct Half {
    unsigned short bits;
};

struct Bfloat16 {
    unsigned short bits;
};

// Each gives a stored value as a float if that holds every value of its type, and else as a double.
__device__ inline float load(const float* at) { return __ldg(at); }
__device__ inline float load(const signed char* at) { return __ldg(at); }
__device__ inline float load(const unsigned char* at) { return __ldg(at); }
__device__ inline float load(const short* at) { return __ldg(at); }
__device__ inline float load(const unsigned short* at) { return __ldg(at); }
__device__ inline double load(const double* at) { return __ldg(at); }
__device__ inline double load(const int* at) { return __ldg(at); }
__device__ inline double load(const unsigned* at) { return __ldg(at); }
__device__ inline double load(const i64* at) { return (double)__ldg(at); }
__device__ inline double load(const u64* at) { return (double)__ldg(at); }

__device__ inline float load(const Half* at) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(__ldg(&at->bits)));
    return value;
}

__device__ inline float load(const Bfloat16* at) {
    return __uint_as_float((unsigned)__ldg(&at->bits) << 16);
}

// Rows of d values, from the row at `data` on. `described` in sources.py fills it. Steps are in
// bytes. Those of a PACKED array, which is row-major with no gaps, are known when a kernel
// compiles, and so cost no instruction.
template <class Stored, bool PACKED>
struct Points {
    typedef decltype(load((const Stored*)nullptr)) Value;
    static constexpr bool IS_PACKED = PACKED;

    // What a value takes in flight: a whole register at least.
    static constexpr int LOADED_BYTES = sizeof(Stored) < 4 ? 4 : sizeof(Stored);

    const char* data;
    i64 sets, rows;  // the array is (sets, rows, d), or (rows, d) with one set
    i64 set_step, row_step, column_step;
    int d;

    // Tells the compiler that there are D columns, unless D is 0.
    template <int D>
    __device__ Points of_width() const {
        return {data, sets, rows, set_step, row_step, column_step, D ? D : d};
    }

    __device__ Points set(i64 number) const { return moved(number * set_step); }
    __device__ Points from(i64 row) const { return moved(row * row_bytes()); }

    // Value j of the first row.
    __device__ double operator[](int j) const { return widen(read(0, place_of(j))); }

    __device__ i64 place_of(int column) const {
        return column * (PACKED ? (i64)sizeof(Stored) : column_step);
    }

    __device__ Value read(int row, i64 place) const {
        // Unsigned, a packed row's address takes one instruction.
        const i64 start = PACKED ? (u64)(unsigned)row * (unsigned)row_bytes() : row * row_step;
        return load((const Stored*)(data + place + start));
    }

    __device__ bool is_column_major() const { return !PACKED && row_step < column_step; }

private:
    __device__ i64 row_bytes() const { return PACKED ? d * (i64)sizeof(Stored) : row_step; }

    __device__ Points moved(i64 bytes) const {
        return {data + bytes, sets, rows, set_step, row_step, column_step, d};
    }
};

template <class P>
__device__ bool row_is_finite(const P& row) {
    bool finite = true;
#pragma unroll 1
    for (int j = 0; j < row.d; ++j) finite = finite && is_finite(row[j]);
    return finite;
}
