// The distance of each point from an ellipsoid, or whether it is inside.
#pragma once

#include "scan/coordinates.h"

namespace mvee {

// One thread's buffers.
class Measurer {
public:
    // Distances within `doubt` of 1 are taken again, precisely.
    Measurer(const Frame& frame, double doubt)
        : frame_(frame),
          low_(std::pow(std::max(0.0, 1 - doubt), 2)),
          high_(std::pow(1 + doubt, 2)),
          surely_inside_(std::nextafter(low_, -1.0)),
          mapper_(frame),
          point_(frame.dimension()) {}

    template <class Answer>
    void operator()(const Points& points, Answer* answers) {
        mapper_.for_each_tile(
            points, [level = surely_inside_] { return level; },
            [&](Index first, const Squares<double>& squares, std::uint64_t mask) {
                if (mask != 0 || first + width > points.count) {
                    answer_with_care(points, first, Squares<double>{squares}, mask, answers);
                } else if constexpr (std::is_same_v<Answer, bool>) {
                    std::fill_n(answers + first, width, true);
                } else {
                    answer(load<Values>(&squares.along), width, answers + first);
                }
            });
    }

private:
    static constexpr Index width = tile_width<double>;
    using Values = std::array<double, width>;

    template <class Answer>
    MVEE_INLINE static void answer(const Values& squares, Index count, Answer* answers) {
        for (Index i = 0; i < count; ++i) {
            if constexpr (std::is_same_v<Answer, bool>) {
                answers[i] = squares[i] <= 1;
            } else {
                answers[i] = std::sqrt(squares[i]);
            }
        }
    }

    template <class Answer>
    MVEE_ASIDE void answer_with_care(const Points& points, Index first,
                                     const Squares<double>& squares, std::uint64_t mask,
                                     Answer* answers) {
        auto values = load<Values>(&squares.along);
        const auto across = load<Values>(&squares.across);
        const Index count = std::min(width, points.count - first);
        const std::uint64_t odd = exceeding(squares.along, 1e300) | exceeding(squares.across, 1.0);
        for_each_bit<double>((mask & ~exceeding(squares.along, high_)) | odd, [&](Index i) {
            if (i < count) {
                values[i] = settle(points, first + i, values[i], across[i]);
            }
        });
        answer(values, count, answers + first);
    }

    // Returns the square of a point that is near the surface, off the hull or not finite.
    double settle(const Points& points, Index row, double square, double across) {
        points.read(row, point_.data());
        if (square >= low_ && square <= high_) {
            square = 0;
            for (Index i = 0; i < frame_.rank; ++i) {
                square += std::pow(precise_coordinate(frame_, i, point_.data()), 2);
            }
        }
        // Rounding across the hull grows with the distance along it.
        if (square < infinity && across <= std::max(square, 1.0)) {
            return square;
        }
        const auto is_nan = [](double value) { return std::isnan(value); };
        return std::any_of(point_.begin(), point_.end(), is_nan) ? not_a_number : infinity;
    }

    const Frame& frame_;
    double low_;
    double high_;
    double surely_inside_;
    AnyMapper mapper_;
    Array<double> point_;
};

// `Answer` is bool for `contains`, and double for `distance`.
template <class Answer>
void measure(const Points& points, const Frame& frame, double doubt, Answer* answers, Team& team,
             Pulse& pulse) {
    share_rows(
        points, task_rows(points.dimension), team, [&] { return Measurer(frame, doubt); },
        [&](Measurer& measurer, const Points& part, Index first, Index member) {
            measurer(part, answers + first);
            if (member == 0) {
                pulse(first);
            }
        });
}

}  // namespace mvee
