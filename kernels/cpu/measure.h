// The distance of each point from an ellipsoid, or whether it is inside.
#pragma once

#include <memory>

#include "budget.h"
#include "mapper.h"
#include "team.h"

namespace mvee {

// A sum and its rounding error (Knuth).
inline std::array<double, 2> exact_sum(double a, double b) {
    const double sum = a + b;
    const double back = sum - a;
    return {sum, (a - (sum - back)) + (b - back)};
}

// Returns ‖T(x − c)‖², with each coordinate of T(x − c) taken in twice the precision of float64.
inline double precise_square(const Frame& frame, const double* point) {
    double square = 0;
    for (Index i = 0; i < frame.rank; ++i) {
        double head = 0;
        double tail = 0;
        for (Index j = 0; j < frame.dimension(); ++j) {
            const double weight = frame.stacked[i][j];
            if (weight != 0) {
                const auto [offset, offset_error] = exact_sum(point[j], -frame.center[j]);
                // Volatile, or the compiler could fuse this product into the sum below.
                const volatile double product = weight * offset;
                const auto [sum, sum_error] = exact_sum(head, product);
                tail += sum_error + std::fma(weight, offset, -product) + weight * offset_error;
                head = sum;
            }
        }
        square += (head + tail) * (head + tail);
    }
    return square;
}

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
            square = precise_square(frame_, point_.data());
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
    const Index step = task_rows(points.dimension);
    std::vector<std::unique_ptr<Measurer>> measurers(team.size());
    const Index cost = mapping_cost(points.count, points.dimension);
    team.share(pieces(points.count, step), cost, [&](Index task, Index member) {
        if (!measurers[member]) {
            measurers[member] = std::make_unique<Measurer>(frame, doubt);
        }
        const Index first = task * step;
        (*measurers[member])(points.slice(first, std::min(first + step, points.count)),
                             answers + first);
        if (member == 0) {
            pulse(first);
        }
    });
}

}  // namespace mvee
