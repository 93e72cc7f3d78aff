// Squared distances of a tile of points in a frame. See mvee_gpu/geometry/frame.py.
#pragma once

#include <variant>

#include "scan/tiles.h"

namespace mvee {

struct Frame {
    Array<double> center;
    Matrix stacked;  // T, and below it the hull's normals if there are any
    Index rank = 0;

    [[nodiscard]] Index dimension() const { return length(center); }
    [[nodiscard]] bool is_flat() const { return rank < stacked.rows(); }
};

template <class Real>
struct Squares {
    Strip<Real> along;   // ‖T(x − c)‖²
    Strip<Real> across;  // the largest squared residual, which is at most 1 on the hull
};

// One thread's buffers. A point that holds NaN or infinity gets one or the other in its squares.
template <class Real>
class Mapper {
public:
    // With `scales`, the frame's matrix expects offsets that have been multiplied by them.
    explicit Mapper(const Frame& frame, const double* scales = nullptr)
        : rank_(frame.rank),
          weights_(frame.dimension(), frame.stacked.rows()),
          depths_(frame.stacked.rows()),
          tiles_(arrange(frame, scales)) {}

    MVEE_INLINE Strip<Real> along(const Points& points, Index first) {
        return sum_squares(tiles_(points, first), [](Index /*row*/) {});
    }

    // Calls use(strip) for each row of T in turn.
    template <class Use>
    MVEE_INLINE void for_each_coordinate(const Points& points, Index first, const Use& use) {
        apply(tiles_(points, first), 0, rank_, use);
    }

    MVEE_INLINE Squares<Real> squares(const Points& points, Index first) {
        const Real* tile = tiles_(points, first);
        auto across = zero_strip<Real>();
        apply(tile, rank_, length(depths_), [&](const Strip<Real>& values) {
            unrolled<strip_vectors>([&](Index v) {
                const auto square = values[v] * values[v];
                // The last term keeps a NaN, which the comparison alone would lose.
                across[v] = (square > across[v] ? square : across[v]) + values[v] * Real{0};
            });
        });
        return {sum_squares(tile, [](Index /*row*/) {}), across};
    }

    // The caller may fill the strips itself, with column j in strip slot(j). It calls meanwhile(i)
    // after row i of T.
    template <class Meanwhile>
    MVEE_INLINE Strip<Real> sum_squares(const Real* tile, const Meanwhile& meanwhile) const {
        auto sums = zero_strip<Real>();
        Index row = 0;
        apply(tile, 0, rank_, [&](const Strip<Real>& values) {
            add_squares<Real>(sums, values);
            meanwhile(row++);
        });
        return sums;
    }

    [[nodiscard]] Index slot(Index j) const { return tiles_.slot(j); }

private:
    // Orders the columns by their first use, so that a triangular map skips its zeros.
    Array<Column> arrange(const Frame& frame, const double* scales) {
        Array<Column> columns(frame.dimension(), Column{0, 1, -1});
        Index used = 0;
        for (Index i = 0; i < length(depths_); ++i) {
            for (Index j = 0; j < length(columns); ++j) {
                if (frame.stacked[i][j] != 0) {
                    columns[j].slot = columns[j].slot < 0 ? used++ : columns[j].slot;
                    weights_[columns[j].slot][i] = static_cast<Real>(frame.stacked[i][j]);
                }
            }
            depths_[i] = used;
        }
        depths_.back() = length(columns);  // so that no NaN goes unseen
        for (Index j = 0; j < length(columns); ++j) {
            const Index slot = columns[j].slot < 0 ? used++ : columns[j].slot;
            const double scale = scales != nullptr ? scales[j] : 1;
            columns[j] = {frame.center[j] * scale, scale, slot};
        }
        return columns;
    }

    template <class Use>
    MVEE_INLINE void apply(const Real* tile, Index first, Index last, const Use& use) const {
        for_each_panel(first, last, [&](auto height, Index row) {
            const auto values = multiply<height()>(weights_[0] + row, weights_.step(), tile,
                                                   tile_width<Real>, depths_[row + height - 1]);
            unrolled<height()>([&](Index i) { use(values[i]); });
        });
    }

    Index rank_;
    MatrixOf<Real> weights_;  // the frame's matrix, transposed, in the order of the slots
    Array<Index> depths_;     // how many slots each of its rows reads
    Tiles<Real> tiles_;
};

// The same for a full frame in so few dimensions that a point never leaves the registers.
template <Index dimension>
class SmallMapper {
public:
    explicit SmallMapper(const Frame& frame) : viewer_(dimension) {
        for (Index i = 0; i < dimension; ++i) {
            center_[i] = frame.center[i];
            std::copy_n(frame.stacked[i], dimension, transform_[i].begin());
        }
    }

    MVEE_INLINE Strip<double> along(const Points& points, Index first) {
        const View view = viewer_(points, first);
        Viewer<tile_width<double>>::look_ahead(view, 0, dimension);
        Strip<double> sums;
        Group x;
        if (dimension == 1 || view.by_column()) {
            unrolled<strip_vectors>([&](Index group) {
                unrolled<dimension>([&](Index j) { x[j] = view.column(group, j); });
                sums[group] = square(x);
            });
        } else if constexpr (dimension > 1) {
            unrolled<strip_vectors>([&](Index group) {
                unrolled<dimension / 2>([&](Index pair) {
                    const auto values = view.two_columns(group, 2 * pair);
                    x[2 * pair] = values[0];
                    x[2 * pair + 1] = values[1];
                });
                if constexpr (dimension % 2 == 1) {
                    x.back() = view.two_columns(group, dimension - 2)[1];
                }
                sums[group] = square(x);
            });
        }
        return sums;
    }

private:
    using Group = std::array<Doubles, dimension>;

    [[nodiscard]] MVEE_INLINE Doubles square(Group x) const {
        unrolled<dimension>([&](Index j) { x[j] -= center_[j]; });
        Doubles sum{};
        unrolled<dimension>([&](Index i) {
            Doubles y{};
            unrolled<dimension>([&](Index j) { y += transform_[i][j] * x[j]; });
            sum += y * y;
        });
        return sum;
    }

    std::array<double, dimension> center_{};
    std::array<std::array<double, dimension>, dimension> transform_{};
    Viewer<tile_width<double>> viewer_;
};

// Whichever mapper suits a frame.
class AnyMapper {
public:
    explicit AnyMapper(const Frame& frame) : mapper_(choose(frame)), flat_(frame.is_flat()) {}

    // Calls use(first row, squares, mask) for each tile. The mask has the bits of `exceeding` for
    // the points that score above level(), are off the hull, or are not finite.
    template <class Level, class Use>
    void for_each_tile(const Points& points, const Level& level, const Use& use) {
        if (flat_) {
            flat_tiles(std::get<Mapper<double>>(mapper_), points, level, use);
        } else {
            std::visit([&](auto& mapper) { full_tiles(mapper, points, level, use); }, mapper_);
        }
    }

private:
    using Choice = std::variant<Mapper<double>, SmallMapper<1>, SmallMapper<2>, SmallMapper<3>,
                                SmallMapper<4>>;

    static Choice choose(const Frame& frame) {
        switch (frame.rank == frame.dimension() ? frame.rank : 0) {
            case 1:
                return SmallMapper<1>(frame);
            case 2:
                return SmallMapper<2>(frame);
            case 3:
                return SmallMapper<3>(frame);
            case 4:
                return SmallMapper<4>(frame);
            default:
                return Mapper<double>(frame);
        }
    }

    // The points are copied so that the compiler knows that no store changes them.
    template <class Map, class Level, class Use>
    MVEE_KERNEL static void full_tiles(Map& mapper, const Points points, const Level& level,
                                       const Use& use) {
        for (Index first = 0; first < points.count; first += tile_width<double>) {
            const Strip<double> along = mapper.along(points, first);
            use(first, Squares<double>{along, zero_strip<double>()}, exceeding(along, level()));
        }
    }

    template <class Level, class Use>
    MVEE_KERNEL static void flat_tiles(Mapper<double>& mapper, const Points points,
                                       const Level& level, const Use& use) {
        for (Index first = 0; first < points.count; first += tile_width<double>) {
            const Squares<double> squares = mapper.squares(points, first);
            use(first, squares, exceeding(squares.along, level()) | exceeding(squares.across, 1.0));
        }
    }

    Choice mapper_;
    bool flat_;
};

// Rows that one task reads: enough to repay handing it out, few enough for a prompt Ctrl-C.
inline Index task_rows(Index dimension) {
    return padded<float>(std::max<Index>(2048, (1 << 17) / dimension));
}

// The cost of mapping points, as `Team::share` counts it.
inline Index mapping_cost(Index count, Index dimension) {
    return count * (dimension * (dimension + 20) / 2 + 10);
}

}  // namespace mvee
