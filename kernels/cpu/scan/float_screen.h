// The screen of a float32 array, whose values never leave float32.
//
// It measures from the nearest float32 to the centre, so an offset takes one subtraction, and
// `Screen::threshold` allows for that shift. mvee_gpu/geometry/screen.py bounds the rounding. Its
// scales are powers of two, so within the range that suits float32 they can be left out.
#pragma once

#include "fit/frame.h"
#include "scan/float_columns.h"
#include "scan/mapper.h"

namespace mvee {

constexpr Index float_bytes = sizeof(float);

// Returns the distance from a frame's centre to the nearest float32 point, rounded up.
inline double float_shift(const Frame& frame) {
    Array<double> offsets(frame.center);
    for (double& each : offsets) {
        each = std::abs(each - static_cast<float>(each));
    }
    return absolute_reach(frame.stacked, offsets) * (1 + 1e-9);
}

// Whether the points are float32 rows or columns that can be read where they lie.
inline bool has_plain_floats(const Points& points) {
    const bool by_row =
        points.column_stride == float_bytes && points.row_stride >= 2 * float_bytes &&
        (points.dimension >= 4 || points.row_stride == points.dimension * float_bytes);
    return points.is_float32() && points.picks == nullptr &&
           (points.row_stride == float_bytes || by_row);
}

// Calls use(j, values) for the columns from `first` on, up to `count` of four, of one vector of
// rows. It may read two values past a row, so the last row of an array is not for it.
template <Index count, class Use>
MVEE_INLINE void for_each_float_column(const Points& points, const char* rows, Index first,
                                       const Use& use) {
    if (points.row_stride == float_bytes) {
        unrolled<count>(
            [&](Index k) { use(k, load<Floats>(rows + (first + k) * points.column_stride)); });
    } else if constexpr (count == 3) {
        const auto columns = load_three_columns(rows);
        unrolled<count>([&](Index k) { use(k, columns[k]); });
    } else {
        const auto columns = load_four_columns(rows + first * float_bytes, points.row_stride);
        unrolled<count>([&](Index k) { use(k, columns[k]); });
    }
}

// Asks for the memory of a later tile: as much as `count` columns from j on have used.
MVEE_INLINE void look_ahead_in_floats(const Points& points, const char* tile, Index j,
                                      Index count) {
    constexpr Index distance = 4096;
    constexpr Index strip = tile_width<float> * float_bytes;
    const bool by_column = points.row_stride == float_bytes;
    const Index ahead = std::max(distance, tile_width<float> * points.row_stride);
    for (Index k = j; k < j + count; ++k) {
        const char* later =
            by_column ? tile + k * points.column_stride + distance / 4 : tile + ahead + k * strip;
        unrolled<strip / 64>([&](Index line) { __builtin_prefetch(later + 64 * line); });
    }
}

// In so few dimensions that a point stays in the registers.
template <Index dimension>
class SmallFloatScreen {
public:
    explicit SmallFloatScreen(const Frame& frame) {
        for (Index i = 0; i < dimension; ++i) {
            center_[i] = static_cast<float>(frame.center[i]);
            std::copy_n(frame.stacked[i], dimension, transform_[i].begin());
        }
    }

    [[nodiscard]] MVEE_INLINE Strip<float> along(Points points, Index first) const {
        // With the stride a constant, every address is one too.
        if (points.row_stride == float_bytes) {
            return along_rows(points, first);
        }
        points.row_stride = dimension * float_bytes;
        return along_rows(points, first);
    }

private:
    [[nodiscard]] MVEE_INLINE Strip<float> along_rows(const Points& points, Index first) const {
        const char* tile = points.data + (points.first + first) * points.row_stride;
        look_ahead_in_floats(points, tile, 0, dimension);
        Strip<float> sums;
        unrolled<strip_vectors>([&](Index group) {
            std::array<Floats, dimension> x;
            for_each_float_column<dimension>(
                points, tile + group * lanes<float> * points.row_stride, 0,
                [&](Index j, Floats values) { x[j] = values - center_[j]; });
            sums[group] = Floats{};
            unrolled<dimension>([&](Index i) {
                Floats y = transform_[i][0] * x[0];
                unrolled<dimension - 1>([&](Index j) { y += transform_[i][j + 1] * x[j + 1]; });
                sums[group] += y * y;
            });
        });
        return sums;
    }

    std::array<float, dimension> center_{};
    std::array<std::array<float, dimension>, dimension> transform_{};
};

// From four dimensions up, a tile goes to strips, as for any other dtype.
class FloatScreen {
public:
    explicit FloatScreen(const Frame& frame)
        : mapper_(frame), strips_(frame.dimension() * tile_width<float>) {
        for (Index j = 0; j < frame.dimension(); ++j) {
            columns_.push_back(
                {static_cast<float>(frame.center[j]), mapper_.slot(j) * tile_width<float>});
        }
    }

    [[nodiscard]] MVEE_INLINE Strip<float> along(const Points& points, Index first) {
        const char* tile = points.data + (points.first + first) * points.row_stride;
        float* strips = strips_.data();
        for (Index next = 0; next < points.dimension; next += 4) {
            const Index j = std::min(next, points.dimension - 4);  // the last four may overlap
            const auto four = load<std::array<Placed, 4>>(&columns_[j]);
            unrolled<strip_vectors>([&](Index group) {
                for_each_float_column<4>(points, tile + group * lanes<float> * points.row_stride, j,
                                         [&](Index k, Floats values) {
                                             store(strips + four[k].at + group * lanes<float>,
                                                   values - four[k].center);
                                         });
            });
            look_ahead_in_floats(points, tile, next / 4, 1);
        }
        // Spread through the product, the requests for memory never queue.
        return mapper_.sum_squares(strips, [&](Index row) {
            if (4 * row >= points.dimension) {
                look_ahead_in_floats(points, tile, row, 1);
            }
        });
    }

private:
    struct Placed {
        float center;
        Index at;
    };

    Mapper<float> mapper_;
    Array<Placed> columns_;
    Array<float> strips_;
};

}  // namespace mvee
