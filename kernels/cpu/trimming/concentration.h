// Concentration and shell steps: see mvee_gpu/applications/trimmed/concentration.py.
#pragma once

#include "solvers/dual.h"

namespace mvee {

struct Stage {
    Index count;
    Index width;
    Index steps;
};

// Moves the values that pass a test to the front, with no branch, which could not be predicted.
template <class Test>
MVEE_INLINE double* partition_blindly(double* first, const double* last, const Test& passes) {
    double* edge = first;
    for (double* at = first; at < last; ++at) {
        const double value = *at;
        *at = *edge;
        *edge = value;
        edge += static_cast<Index>(passes(value));
    }
    return edge;
}

// As std::nth_element, but several times faster. There must be no NaN.
MVEE_KERNEL inline void select_rank(double* first, double* wanted, double* last) {
    for (int round = 0; round < 40 && last - first > 3; ++round) {
        const Index quarter = (last - first) / 4;
        const auto [low, high] = std::minmax(first[quarter], first[3 * quarter]);
        const double pivot = std::clamp(first[2 * quarter], low, high);
        double* edge = partition_blindly(first, last, [&](double x) { return x < pivot; });
        if (edge == first) {
            edge = partition_blindly(first, last, [&](double x) { return x == pivot; });
            if (wanted < edge) {
                return;
            }
        }
        (wanted < edge ? last : first) = edge;
    }
    std::nth_element(first, wanted, last);
}

struct Trial {
    Array<double> center;
    Matrix root;  // Tᵀ
    double volume = infinity;
};

class Shells {
public:
    // `points` is (d, m).
    Shells(const Matrix& points, bool centered)
        : points_(points),
          dimension_(points.rows()),
          centered_(centered),
          offsets_(dimension_, width),
          squares_(padded(points.columns())) {}

    bool collapsed = false;

    Trial run(Trial start, const std::int64_t* subset, Index size, const Array<Stage>& plan) {
        at_ = best_ = std::move(start);
        members_.assign(subset, subset + size);
        if (size > 0) {
            blend(1);
        }
        const Index target = plan.back().count;
        was_flat_ = false;
        share_ = 0.25;
        for (const Stage& stage : plan) {
            smoothed_ = infinity;
            for (Index k = 0; k < stage.steps && best_.volume > -infinity; ++k) {
                step(stage, stage.count == target);
            }
        }
        keep(volume(measure(target)));
        return best_;
    }

private:
    static constexpr Index width = tile_width<double>;
    static constexpr double tie = 1e-9;
    static constexpr double farthest = 1e200;

    void step(const Stage& stage, bool judged) {
        const double high = measure(stage.count);
        if (judged) {
            keep(volume(high));
        }
        const bool thin = stage.width < stage.count;
        double low = 0;
        if (thin) {
            double* lowest = &ranked_[stage.count - stage.width];
            select_rank(ranked_.data(), lowest, ranked_.data() + stage.count);
            low = *lowest;
        }
        list_between(low * (1 - tie), high * (1 + tie));
        if (thin) {
            const auto add = [&](double total, Index j) { return total + squares_[j]; };
            const double total = std::accumulate(members_.begin(), members_.end(), 0.0, add);
            const double smoothed = volume(total / static_cast<double>(length(members_)));
            share_ = std::min(share_ * (smoothed < smoothed_ ? 1.2 : 0.5), 0.6);
            smoothed_ = smoothed - tie;
        }
        const bool flat = blend(thin ? share_ : 1) && judged;
        keep(flat && was_flat_ ? -infinity : infinity);
        was_flat_ = flat;
    }

    // Sets the squared distances, and returns the one of a rank.
    MVEE_KERNEL double measure(Index rank) {
        for (Index first = 0; first < points_.columns(); first += width) {
            for (Index i = 0; i < dimension_; ++i) {
                unrolled<strip_vectors>([&](Index v) {
                    const Index at = v * lanes<double>;
                    const auto values = load<Vector<double>>(points_[i] + first + at);
                    store(offsets_[i] + at, values - at_.center[i]);
                });
            }
            leverages(at_.root, offsets_[0], offsets_.step(), &squares_[first]);
        }
        for (double& square : squares_) {
            square = square < farthest ? square : farthest;
        }
        ranked_.assign(squares_.begin(), squares_.begin() + points_.columns());
        select_rank(ranked_.data(), &ranked_[rank - 1], ranked_.data() + ranked_.size());
        return ranked_[rank - 1];
    }

    void list_between(double low, double high) {
        members_.resize(points_.columns());
        Index count = 0;
        for (Index j = 0; j < points_.columns(); ++j) {
            members_[count] = j;
            count +=
                static_cast<Index>(squares_[j] >= low) & static_cast<Index>(squares_[j] <= high);
        }
        members_.resize(count);
    }

    [[nodiscard]] double volume(double square) const {
        double total = static_cast<double>(dimension_) / 2 * std::log(square);
        for (Index i = 0; i < dimension_; ++i) {
            total -= std::log(std::abs(at_.root[i][i]));
        }
        return total;
    }

    void keep(double volume) {
        if (volume < best_.volume - tie) {
            best_ = at_;
            best_.volume = volume;
        }
    }

    // Sets Yᵀ to the members about their mean, in the frame, and moves the centre towards it.
    MVEE_KERNEL void gather(double share) {
        const Index count = length(members_);
        gathered_.reshape(dimension_, count);
        y_.reshape(dimension_, count);
        for (Index i = 0; i < dimension_; ++i) {
            double* row = gathered_[i];
            std::transform(members_.begin(), members_.end(), row,
                           [from = points_[i], c = at_.center[i]](Index j) { return from[j] - c; });
            std::fill(row + count, row + padded(count), 0.0);
            if (!centered_) {
                const double mean = std::reduce(row, row + count) / static_cast<double>(count);
                std::for_each(row, row + count, [&](double& x) { x -= mean; });
                at_.center[i] += share * mean;
            }
        }
        for (Index first = 0; first < count; first += width) {
            whiten_into(at_.root, gathered_[0] + first, y_.step(), y_[0] + first);
        }
    }

    // Returns whether the moment collapsed.
    bool blend(double share) {
        gather(share);
        moment_.reshape(dimension_, dimension_);
        double scale = 0;
        for (Index i = 0; i < dimension_; ++i) {
            for (Index k = i; k < dimension_; ++k) {
                moment_[i][k] = dot(y_[i], y_[k], padded(y_.columns()));
            }
            scale += moment_[i][i] / static_cast<double>(dimension_);
        }
        const bool usable = scale > 0 && scale < farthest;
        const bool flat = !factorise(usable ? share / scale : 0, 1 - share);
        if (flat) {
            factorise(usable ? share / scale : 0, 1 - share + 1e-8);
        }
        invert_upper(factor_, inverse_, alone_);
        at_.root = product(at_.root, inverse_);
        const double shrink = usable ? std::sqrt(static_cast<double>(y_.columns()) / scale) : 1;
        for (Index i = 0; i < dimension_; ++i) {
            std::for_each(at_.root[i], at_.root[i] + dimension_, [&](double& x) { x *= shrink; });
        }
        collapsed = collapsed || flat;
        return flat;
    }

    bool factorise(double weight, double ridge) {
        factor_.reshape(dimension_, dimension_);
        factor_.clear();
        for (Index i = 0; i < dimension_; ++i) {
            if (weight > 0) {
                add_multiple(factor_[i] + i, weight, moment_[i] + i, dimension_ - i);
            }
            factor_[i][i] += ridge;
        }
        return cholesky(factor_, dimension_, 1e-12, alone_) == dimension_;
    }

    const Matrix& points_;
    Index dimension_;
    bool centered_;
    Team alone_{1};
    Trial at_;
    Trial best_;
    bool was_flat_ = false;
    double share_ = 0;
    double smoothed_ = 0;
    Array<Index> members_;
    Matrix offsets_;
    Array<double> squares_;
    Array<double> ranked_;
    Matrix gathered_;
    Matrix y_;
    Matrix moment_;
    Matrix factor_;
    Matrix inverse_;
};

}  // namespace mvee
