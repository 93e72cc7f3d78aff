// Reading points a tile at a time, into one strip for each coordinate.
#pragma once

#include <cstdlib>
#include <numeric>

#include "base/memory.h"
#include "base/points.h"

namespace mvee {

using Doubles = Vector<double>;

// Returns two adjacent columns of as many rows as a vector has lanes.
MVEE_INLINE std::array<Doubles, 2> load_two_columns(const char* from, Index row_stride) {
#if MVEE_VECTOR_BYTES > 16 && (defined(__clang__) || __GNUC__ >= 12)
    // Sixteen bytes of each row are loaded into place, so that no shuffle crosses a lane.
    const auto two_rows = [&](Index row) {
        const auto low = load<Vector<double, 16>>(from + row * row_stride);
        const auto high = load<Vector<double, 16>>(from + (row + 2) * row_stride);
        return __builtin_shufflevector(low, high, 0, 1, 2, 3);
    };
#if MVEE_VECTOR_BYTES == 32
    const Doubles even = two_rows(0);
    const Doubles odd = two_rows(1);
    return {__builtin_shufflevector(even, odd, 0, 4, 2, 6),
            __builtin_shufflevector(even, odd, 1, 5, 3, 7)};
#else
    const Doubles even = __builtin_shufflevector(two_rows(0), two_rows(4), 0, 1, 2, 3, 4, 5, 6, 7);
    const Doubles odd = __builtin_shufflevector(two_rows(1), two_rows(5), 0, 1, 2, 3, 4, 5, 6, 7);
    return {__builtin_shufflevector(even, odd, 0, 8, 2, 10, 4, 12, 6, 14),
            __builtin_shufflevector(even, odd, 1, 9, 3, 11, 5, 13, 7, 15)};
#endif
#else
    std::array<Doubles, 2> columns{};
    unrolled<lanes<double>>([&](Index row) {
        columns[0][row] = load<double>(from + row * row_stride);
        columns[1][row] = load<double>(from + row * row_stride + sizeof(double));
    });
    return columns;
#endif
}

// The float64 values of one tile, stored by row or by column.
struct View {
    static constexpr Index word = sizeof(double);

    const char* data;
    Index row_stride;
    Index column_stride;

    [[nodiscard]] bool by_column() const { return row_stride == word; }

    // Each function takes as many rows as a vector has lanes, from the given group of them.
    [[nodiscard]] MVEE_INLINE Doubles column(Index group, Index j) const {
        return load<Doubles>(data + j * column_stride + group * vector_bytes);
    }

    [[nodiscard]] MVEE_INLINE std::array<Doubles, 2> two_columns(Index group, Index j) const {
        return load_two_columns(data + group * lanes<double> * row_stride + j * word, row_stride);
    }
};

// One thread's buffer for points that cannot be read in place.
template <Index width>
class Viewer {
public:
    explicit Viewer(Index dimension) : converted_(dimension * width) {}

    // Views the tile that starts at row `first`, until next called. Past the last point it holds
    // whatever it held before.
    MVEE_INLINE View operator()(const Points& points, Index first) {
        const bool in_place =
            points.is_float64() && points.picks == nullptr && first + width <= points.count &&
            (points.row_stride == word || (points.column_stride == word && points.dimension > 1));
        if (!in_place) {
            return convert(points, first);
        }
        return {points.address(first), points.row_stride, points.column_stride};
    }

    // Asks for the memory of a later tile: as much as `count` columns from j on have used.
    MVEE_INLINE static void look_ahead(const View& view, Index j, Index count) {
        if (view.by_column()) {
            for (Index k = j; k < j + count; ++k) {
                prefetch(view.data + k * view.column_stride + distance / 4, width * word);
            }
        } else {
            const char* later = view.data + std::max(distance, width * view.row_stride);
            prefetch(later + j * width * word, count * width * word);
        }
    }

private:
    static constexpr Index word = View::word;
    static constexpr Index line = 64;
    static constexpr Index distance = 4096;

    MVEE_ASIDE View convert(const Points& points, Index first) {
        const Index count = std::min(width, points.count - first);
        const Index dimension = points.dimension;
        const auto* converted = reinterpret_cast<const char*>(converted_.data());
        const bool is_run = points.picks == nullptr;
        const char* start = points.address(first);
        if (is_run &&
            (dimension == 1 || std::abs(points.row_stride) < std::abs(points.column_stride))) {
            for (Index j = 0; j < dimension; ++j) {
                const char* column = start + j * points.column_stride;
                prefetch(column + distance / 8, 2 * line);
                points.convert(column, points.row_stride, count, &converted_[j * width]);
            }
            return {converted, word, width * word};
        }
        if (is_run && points.row_stride == dimension * points.column_stride) {
            prefetch(start + std::max(distance, width * points.row_stride),
                     width * points.row_stride);
            points.convert(start, points.column_stride, count * dimension, converted_.data());
        } else {
            for (Index i = 0; i < count; ++i) {
                const Index later = std::min(first + i + width, points.count - 1);
                prefetch(points.address(later), dimension * word);
                points.read(first + i, &converted_[i * dimension]);
            }
        }
        return {converted, dimension * word, word};
    }

    MVEE_INLINE static void prefetch(const char* from, Index bytes) {
        for (Index offset = 0; offset < bytes; offset += line) {
            __builtin_prefetch(from + offset);
        }
    }

    Array<double> converted_;
};

// What is done to one coordinate on its way into a strip: x × scale − shift.
struct Column {
    double shift = 0;
    double scale = 1;  // a power of two; only float32 strips need one
    Index slot = 0;    // the strip that it goes to
};

// One thread's buffers. The shift is subtracted in float64, whatever `Real` is.
template <class Real>
class Tiles {
public:
    static constexpr Index width = tile_width<Real>;

    explicit Tiles(Array<Column> columns)
        : columns_(std::move(columns)),
          viewer_(length(columns_)),
          strips_(length(columns_) * width) {}

    // Takes the coordinates as they are.
    explicit Tiles(Index dimension) : Tiles(Array<Column>(dimension)) {
        for (Index j = 0; j < dimension; ++j) {
            columns_[j].slot = j;
        }
    }

    [[nodiscard]] Index slot(Index j) const { return columns_[j].slot; }

    // Returns the strips of the tile that starts at row `first`, until next called.
    MVEE_INLINE const Real* operator()(const Points& points, Index first) {
        const View view = viewer_(points, first);
        const Index dimension = length(columns_);
        const Column* columns = columns_.data();
        Real* strips = strips_.data();
        if (view.by_column()) {
            for (Index j = 0; j < dimension; ++j) {
                const Column column = columns[j];
                unrolled<groups>(
                    [&](Index group) { put(strips, column, group, view.column(group, j)); });
                Viewer<width>::look_ahead(view, j, 1);
            }
            return strips;
        }
        for (Index pair = 0; pair < dimension; pair += 2) {
            const Index j = std::min(pair, dimension - 2);  // an odd last column shares a pair
            const Column left = columns[j];
            const Column right = columns[j + 1];
            unrolled<groups>([&](Index group) {
                const auto values = view.two_columns(group, j);
                put(strips, left, group, values[0]);
                put(strips, right, group, values[1]);
            });
            Viewer<width>::look_ahead(view, j, 2);
        }
        return strips;
    }

private:
    static constexpr Index groups = width / lanes<double>;

    MVEE_INLINE static void put(Real* strips, const Column& column, Index group, Doubles values) {
        Real* to = strips + column.slot * width + group * lanes<double>;
        if constexpr (std::is_same_v<Real, double>) {
            store(to, values - column.shift);
        } else {
            const Doubles offsets = values * column.scale - column.shift;
            store(to, __builtin_convertvector(offsets, Vector<float, vector_bytes / 2>));
        }
    }

    Array<Column> columns_;
    Viewer<width> viewer_;
    Array<Real> strips_;
};

}  // namespace mvee
