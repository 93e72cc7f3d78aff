// Vectors of the width that this build is for, and the one product that every kernel is made of.
//
// GCC's and Clang's vector extensions give SSE2, NEON, AVX2 or AVX-512 from the same source.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#define MVEE_INLINE inline __attribute__((always_inline, flatten))

// Marks a hot loop. All that it calls is inlined, lambdas too, so vectors stay in registers.
#define MVEE_KERNEL __attribute__((flatten, noinline))
#define MVEE_ASIDE __attribute__((noinline))

namespace mvee {

using Index = std::ptrdiff_t;

constexpr Index vector_bytes = MVEE_VECTOR_BYTES;
constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();

// The largest relative error of one float64 operation.
constexpr double unit_roundoff = 0x1p-53;

template <class Real, Index bytes>
struct VectorOf {
    using Type [[gnu::vector_size(bytes)]] = Real;
};

template <class Real, Index bytes = vector_bytes>
using Vector = typename VectorOf<Real, bytes>::Type;

template <class Real>
constexpr Index lanes = vector_bytes / Index{sizeof(Real)};

// A strip is one value for each point of a tile. Three strips of four vectors, and what they are
// multiplied by, fill sixteen registers.
constexpr Index strip_vectors = 4;
constexpr Index panel_height = 3;

template <class Real>
constexpr Index tile_width = strip_vectors * lanes<Real>;

template <class Real>
using Strip = std::array<Vector<Real>, strip_vectors>;

template <Index value>
using Fixed = std::integral_constant<Index, value>;

// Reads a value at any alignment.
template <class Value>
MVEE_INLINE Value load(const void* from) {
    Value value;
    std::memcpy(static_cast<void*>(&value), from, sizeof value);
    return value;
}

template <class Value>
MVEE_INLINE void store(void* to, const Value& value) {
    std::memcpy(to, static_cast<const void*>(&value), sizeof value);
}

// Calls work(0), work(1) and so on, unrolled, so that arrays of vectors stay in registers.
template <Index count, class Work>
MVEE_INLINE void unrolled(const Work& work) {
    if constexpr (count > 0) {
        unrolled<count - 1>(work);
        work(Fixed<count - 1>{});
    }
}

// `Strip<Real>{}` would do, but GCC clears that in memory.
template <class Real>
MVEE_INLINE Strip<Real> zero_strip() {
    const Vector<Real> zero{};
    return {zero, zero, zero, zero};
}

template <class Real>
MVEE_INLINE void store_strip(Real* to, const Strip<Real>& strip) {
    unrolled<strip_vectors>([&](Index v) { store(to + v * lanes<Real>, strip[v]); });
}

template <class Real>
MVEE_INLINE void add_squares(Strip<Real>& sums, const Strip<Real>& values) {
    unrolled<strip_vectors>([&](Index v) { sums[v] += values[v] * values[v]; });
}

// Tells whether a comparison was true in every lane.
template <class Mask>
MVEE_INLINE bool all_set(const Mask& mask) {
#if defined(__AVX__) && MVEE_VECTOR_BYTES == 32
    return __builtin_ia32_movmskps256(load<Vector<float>>(&mask)) == 0xFF;
#else
    const auto words = load<std::array<std::uint64_t, vector_bytes / 8>>(&mask);
    std::uint64_t all = ~std::uint64_t{0};
    unrolled<vector_bytes / 8>([&](Index word) { all &= words[word]; });
    return ~all == 0;
#endif
}

// Returns a bit for each value that is above `level` or is NaN.
template <class Real>
MVEE_INLINE std::uint64_t exceeding(const Strip<Real>& strip, Real level) {
    const auto below =
        (strip[0] <= level) & (strip[1] <= level) & (strip[2] <= level) & (strip[3] <= level);
    if (__builtin_expect(all_set(below), 1)) {
        return 0;
    }
    // Each lane gathers its own bits of the four vectors, and is then shifted into place.
    std::remove_const_t<decltype(below)> bits{};
    unrolled<strip_vectors>([&](Index v) { bits |= ~(strip[v] <= level) & (1 << v); });
    std::uint64_t mask = 0;
    unrolled<lanes<Real>>([&](Index lane) {
        mask |= static_cast<std::uint64_t>(bits[lane]) << (lane * strip_vectors);
    });
    return mask;
}

// Calls work(position in the strip) for each bit of `exceeding`, in no useful order.
template <class Real, class Work>
MVEE_INLINE void for_each_bit(std::uint64_t mask, const Work& work) {
    for (; mask != 0; mask &= mask - 1) {
        const Index bit = __builtin_ctzll(mask);
        work(bit % strip_vectors * lanes<Real> + bit / strip_vectors);
    }
}

// Returns `height` rows of AᵀB: row i is the sum over k < depth of a[k·a_step + i] times the strip
// at b + k·b_step.
template <Index height, class Real>
MVEE_INLINE std::array<Strip<Real>, height> multiply(const Real* a, Index a_step, const Real* b,
                                                     Index b_step, Index depth) {
    std::array<Strip<Real>, height> sums;
    unrolled<height>([&](Index i) { sums[i] = zero_strip<Real>(); });
    for (Index k = 0; k < depth; ++k) {
        unrolled<strip_vectors>([&](Index v) {
            const auto values = load<Vector<Real>>(b + k * b_step + v * lanes<Real>);
            unrolled<height>([&](Index i) { sums[i][v] += a[k * a_step + i] * values; });
        });
    }
    return sums;
}

// Calls work(height, row) for panels that cover the rows from `first` to `last`. The short panel
// comes first, where a triangular product is cheapest.
template <class Work>
MVEE_INLINE void for_each_panel(Index first, Index last, const Work& work) {
    const Index spare = (last - first) % panel_height;
    if (spare == 1) {
        work(Fixed<1>{}, first);
    } else if (spare == 2) {
        work(Fixed<2>{}, first);
    }
    for (Index row = first + spare; row < last; row += panel_height) {
        work(Fixed<panel_height>{}, row);
    }
}

MVEE_INLINE double dot(const double* a, const double* b, Index count) {
    constexpr Index step = lanes<double>;
    Vector<double> even{};
    Vector<double> odd{};
    Index i = 0;
    for (; i + 2 * step <= count; i += 2 * step) {
        even += load<Vector<double>>(a + i) * load<Vector<double>>(b + i);
        odd += load<Vector<double>>(a + i + step) * load<Vector<double>>(b + i + step);
    }
    double sum = 0;
    unrolled<step>([&](Index lane) { sum += even[lane] + odd[lane]; });
    for (; i < count; ++i) {
        sum += a[i] * b[i];
    }
    return sum;
}

MVEE_INLINE void add_multiple(double* __restrict to, double factor, const double* __restrict from,
                              Index count) {
    for (Index i = 0; i < count; ++i) {
        to[i] += factor * from[i];
    }
}

}  // namespace mvee
