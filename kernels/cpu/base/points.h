// The caller's array, of any real dtype, strides and alignment.
#pragma once

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string_view>

#include "base/simd.h"

namespace mvee {

// Converts `count` values that lie `stride` bytes apart.
using Convert = void (*)(const char* from, Index stride, Index count, double* to);

namespace dtypes {

struct Flag {
    std::uint8_t byte;
    explicit operator double() const { return byte != 0 ? 1 : 0; }
};

struct Half {
    std::uint16_t bits;

    explicit operator double() const {
        // In a float32 the exponent's bias is 112 higher. A subnormal half gets a leading 1, which
        // is then taken away. With no branch, the compiler makes vectors of this.
        const std::uint32_t rest = bits & 0x7FFFU;
        const std::uint32_t is_tiny = -static_cast<std::uint32_t>(rest < 0x400U);
        const std::uint32_t is_huge = -static_cast<std::uint32_t>(rest >= 0x7C00U);
        const std::uint32_t sign = (bits & 0x8000U) << 16U;
        const std::uint32_t bias = 112U + (is_huge & 112U) + (is_tiny & 1U);
        const std::uint32_t wide = sign | ((rest << 13U) + (bias << 23U));
        const std::uint32_t leading = is_tiny & (sign | 113U << 23U);
        return load<float>(&wide) - load<float>(&leading);
    }
};

template <class Stored>
void convert(const char* from, Index stride, Index count, double* to) {
    const auto run = [&](auto step) {
        for (Index i = 0; i < count; ++i) {
            to[i] = static_cast<double>(load<Stored>(from + i * step));
        }
    };
    if (stride == sizeof(Stored)) {
        run(Fixed<sizeof(Stored)>{});
    } else {
        run(stride);
    }
}

template <class Stored>
void convert_swapped(const char* from, Index stride, Index count, double* to) {
    for (Index i = 0; i < count; ++i) {
        std::array<char, sizeof(Stored)> bytes;
        unrolled<sizeof(Stored)>(
            [&](Index byte) { bytes[sizeof(Stored) - 1 - byte] = from[i * stride + byte]; });
        to[i] = static_cast<double>(load<Stored>(bytes.data()));
    }
}

template <class Stored, class... Others>
Convert of_size(Index size, bool swapped) {
    if (size == sizeof(Stored)) {
        return swapped ? convert_swapped<Stored> : convert<Stored>;
    }
    if constexpr (sizeof...(Others) > 0) {
        return of_size<Others...>(size, swapped);
    } else {
        throw std::invalid_argument("the kernels know no dtype of this size");
    }
}

// `name` is NumPy's dtype.str, such as "<f8".
inline Convert converter(std::string_view name, Index size) {
    const bool swapped = name.at(0) == (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? '<' : '>');
    switch (name.at(1)) {
        case 'f':
            return of_size<double, float, Half, long double>(size, swapped);
        case 'i':
            return of_size<std::int8_t, std::int16_t, std::int32_t, std::int64_t>(size, swapped);
        case 'u':
            return of_size<std::uint8_t, std::uint16_t, std::uint32_t, std::uint64_t>(size,
                                                                                      swapped);
        case 'b':
            return of_size<Flag>(size, swapped);
        default:
            throw std::invalid_argument("the kernels need real numbers");
    }
}

}  // namespace dtypes

// Some rows of an (n, d) array: a run of them, or those that `picks` lists.
struct Points {
    const char* data;
    Index count;
    Index dimension;
    Index row_stride;
    Index column_stride;
    Convert convert = dtypes::convert<double>;
    Index first = 0;
    const std::int64_t* picks = nullptr;

    // The number of a row in the whole array.
    [[nodiscard]] Index id(Index row) const { return picks != nullptr ? picks[row] : first + row; }
    [[nodiscard]] const char* address(Index row) const { return data + id(row) * row_stride; }
    [[nodiscard]] bool is_float64() const { return convert == dtypes::convert<double>; }

    [[nodiscard]] bool is_float32() const { return convert == dtypes::convert<float>; }

    void read(Index row, double* to) const { convert(address(row), column_stride, dimension, to); }

    static constexpr Index rows_ahead = 24;

    // Asks for the memory of a later row, if the processor could not guess where that lies.
    void look_ahead(Index row) const {
        if (picks != nullptr && row + rows_ahead < count) {
            const char* later = address(row + rows_ahead);
            __builtin_prefetch(later);
            __builtin_prefetch(later + (dimension - 1) * column_stride);
        }
    }

    [[nodiscard]] Points slice(Index start, Index stop) const {
        Points part = *this;
        part.count = stop - start;
        if (picks != nullptr) {
            part.picks += start;
        } else {
            part.first += start;
        }
        return part;
    }

    // The rows of the whole array that have these ids.
    [[nodiscard]] Points with_ids(const std::int64_t* ids, Index size) const {
        Points part = *this;
        part.count = size;
        part.picks = ids;
        return part;
    }
};

inline bool all_finite(const double* values, Index count) {
    return std::all_of(values, values + count, [](double value) { return std::isfinite(value); });
}

}  // namespace mvee
