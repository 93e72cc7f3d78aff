// Turning rows of float32 into a vector for each column.
#pragma once

#include <utility>

#include "base/simd.h"

namespace mvee {

using Floats = Vector<float>;

#if defined(__clang__) || __GNUC__ >= 12
// Takes, in each 16 bytes, the values at i and j of one vector and at k and l of another.
template <int i, int j, int k, int l, int... lane>
MVEE_INLINE Floats blend(Floats a, Floats b, std::integer_sequence<int, lane...> /*lanes*/) {
    constexpr int count = sizeof...(lane);
    constexpr std::array<int, 4> sources{i, j, k + count, l + count};
    return __builtin_shufflevector(a, b, (lane / 4 * 4 + sources[lane % 4])...);
}

// Returns 16 bytes from each of every fourth row.
MVEE_INLINE Floats load_quarters(const char* from, [[maybe_unused]] Index row_stride) {
    const auto quarter = [&](Index k) {
        return load<Vector<float, 16>>(from + 4 * k * row_stride);
    };
#if MVEE_VECTOR_BYTES == 16
    return quarter(0);
#else
    const auto pair = [&](Index k) {
        return __builtin_shufflevector(quarter(k), quarter(k + 1), 0, 1, 2, 3, 4, 5, 6, 7);
    };
#if MVEE_VECTOR_BYTES == 32
    return pair(0);
#else
    return __builtin_shufflevector(pair(0), pair(2), 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13,
                                   14, 15);
#endif
#endif
}

// Returns four adjacent float32 columns of as many rows as a vector has lanes. No shuffle crosses
// 16 bytes.
MVEE_INLINE std::array<Floats, 4> load_four_columns(const char* from, Index row_stride) {
    constexpr auto all = std::make_integer_sequence<int, lanes<float>>{};
    std::array<Floats, 4> rows;
    unrolled<4>([&](Index i) { rows[i] = load_quarters(from + i * row_stride, row_stride); });
    const Floats left_01 = blend<0, 1, 0, 1>(rows[0], rows[1], all);
    const Floats left_23 = blend<0, 1, 0, 1>(rows[2], rows[3], all);
    const Floats right_01 = blend<2, 3, 2, 3>(rows[0], rows[1], all);
    const Floats right_23 = blend<2, 3, 2, 3>(rows[2], rows[3], all);
    return {blend<0, 2, 0, 2>(left_01, left_23, all), blend<1, 3, 1, 3>(left_01, left_23, all),
            blend<0, 2, 0, 2>(right_01, right_23, all), blend<1, 3, 1, 3>(right_01, right_23, all)};
}

// The same for rows of just three, which lie as x y z x, y z x y, z x y z.
MVEE_INLINE std::array<Floats, 3> load_three_columns(const char* from) {
    constexpr auto all = std::make_integer_sequence<int, lanes<float>>{};
    std::array<Floats, 3> parts;
    unrolled<3>([&](Index i) { parts[i] = load_quarters(from + 16 * i, 3 * sizeof(float)); });
    const Floats early_yz = blend<1, 2, 0, 1>(parts[0], parts[1], all);
    const Floats late_xy = blend<2, 3, 1, 2>(parts[1], parts[2], all);
    return {blend<0, 3, 0, 2>(parts[0], late_xy, all), blend<0, 2, 1, 3>(early_yz, late_xy, all),
            blend<1, 3, 0, 3>(early_yz, parts[2], all)};
}
#else
MVEE_INLINE std::array<Floats, 4> load_four_columns(const char* from, Index row_stride) {
    std::array<Floats, 4> columns{};
    unrolled<4 * lanes<float>>([&](Index k) {
        columns[k % 4][k / 4] = load<float>(from + k / 4 * row_stride + k % 4 * sizeof(float));
    });
    return columns;
}

MVEE_INLINE std::array<Floats, 4> load_three_columns(const char* from) {
    return load_four_columns(from, 3 * sizeof(float));
}
#endif

}  // namespace mvee
