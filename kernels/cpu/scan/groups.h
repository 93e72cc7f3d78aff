// One read of labelled points, each in its own group's frame: see mvee_gpu/backends/by_group.py.
#pragma once

#include "scan/scan.h"

namespace mvee {

// A score that looks random, from 0 up, and is exceeded half as often for each sixteenth more.
inline double draw(std::uint64_t id) {
    id = (id ^ id >> 31) * 0x9E3779B97F4A7C15;
    id = (id ^ id >> 29) * 0xBF58476D1CE4E5B9;
    const auto number = static_cast<double>(static_cast<std::int64_t>((id >> 11) + 1));
    constexpr double most = 0x1p53;
    return static_cast<double>(load<std::int64_t>(&most) - load<std::int64_t>(&number)) * 0x1p-56;
}

struct Tally {
    double cut;
    std::int64_t rows = 0;
    std::int64_t missing = 0;
};

class GroupScan {
public:
    // Each row of `frames` is a rank, a centre and a stacked map. Rows of no width ask for a draw.
    GroupScan(const double* frames, Index groups, Index width, Index keep, double floor)
        : frames_(frames), width_(width), keep_(keep), tallies_(groups, {floor}), held_(groups) {}

    void read(const Points& points, const Points& codes, std::int64_t first_id) {
        Array<double> labels(batch);
        Array<double> values(batch * points.dimension);
        for (Index first = 0; first < points.count; first += batch) {
            const Index count = std::min(batch, points.count - first);
            codes.convert(codes.address(first), codes.row_stride, count, labels.data());
            if (width_ == 0) {
                tally(labels.data(), first, count,
                      [id = first_id + first](Index i, Index /*group*/) { return draw(id + i); });
                continue;
            }
            const double* rows = view(points.slice(first, first + count), values);
            const auto run = [&](auto dimension) {
                tally(labels.data(), first, count, [=, frames = frames_](Index i, Index group) {
                    const Index width = 1 + dimension * (dimension + 1);
                    return score(rows + i * dimension, frames + group * width, dimension);
                });
            };
            if (points.dimension == 3) {
                run(Fixed<3>{});
            } else if (points.dimension == 2) {
                run(Fixed<2>{});
            } else {
                run(points.dimension);
            }
        }
    }

    // Returns the rows that score above the cut of their group.
    Array<Scored> settle() {
        Array<Scored> best;
        for (Index group = 0; group < length(held_); ++group) {
            prune(group);
            best.insert(best.end(), held_[group].begin(), held_[group].end());
        }
        return best;
    }

    [[nodiscard]] const Array<Tally>& tallies() const { return tallies_; }

private:
    static constexpr Index batch = 256;

    // Returns the rows as float64 in C order.
    static const double* view(const Points& points, Array<double>& buffer) {
        const Index dimension = points.dimension;
        const char* start = points.address(0);
        if (points.row_stride != dimension * points.column_stride) {
            for (Index i = 0; i < points.count; ++i) {
                points.read(i, &buffer[i * dimension]);
            }
        } else if (points.is_float64() && points.column_stride == sizeof(double) &&
                   reinterpret_cast<std::uintptr_t>(start) % sizeof(double) == 0) {
            return reinterpret_cast<const double*>(start);
        } else {
            points.convert(start, points.column_stride, points.count * dimension, buffer.data());
        }
        return buffer.data();
    }

    template <class Size>
    MVEE_INLINE static double mapped(const double* x, const double* frame, Index row,
                                     Size dimension) {
        const double* center = frame + 1;
        const double* weights = center + (row + 1) * dimension;
        double y = weights[0] * (x[0] - center[0]);
        for (Index j = 1; j < dimension; ++j) {
            y += weights[j] * (x[j] - center[j]);
        }
        return y;
    }

    template <class Size>
    MVEE_INLINE static double score(const double* x, const double* frame, Size dimension) {
        double square = 0;
        for (Index i = 0; i < dimension; ++i) {
            const double y = mapped(x, frame, i, dimension);
            square += y * y;
        }
        const bool usual = square <= far_score && frame[0] == static_cast<double>(dimension);
        return __builtin_expect(usual, 1) ? square : score_with_care(x, frame, dimension);
    }

    // For flat groups, and points that are far off or missing.
    MVEE_ASIDE static double score_with_care(const double* x, const double* frame,
                                             Index dimension) {
        const auto rank = static_cast<Index>(frame[0]);
        double along = 0;
        double across = 0;
        for (Index i = 0; i < dimension; ++i) {
            const double y = mapped(x, frame, i, dimension);
            if (i < rank) {
                along += y * y;
            } else {
                across = y * y <= across ? across : y * y + across * 0;  // which keeps a NaN
            }
        }
        if (along <= far_score && across <= 1) {
            return along;
        }
        if (!all_finite(x, dimension)) {
            return no_score;
        }
        return far_score * (across <= 1 ? 1 : 1 + std::fmin(across, 1e100));
    }

    // It takes its arguments by value, so that the counts that it writes cannot be any of them.
    template <class Score>
    MVEE_KERNEL void tally(const double* labels, Index first, Index count, Score score_of) {
        Tally* tallies = tallies_.data();
        const auto groups = static_cast<std::uint64_t>(length(tallies_));
        for (Index i = 0; i < count; ++i) {
            const auto group = static_cast<Index>(labels[i]);
            if (static_cast<std::uint64_t>(group) >= groups) {
                throw std::invalid_argument("a code names no group");
            }
            const double value = score_of(i, group);
            ++tallies[group].rows;
            if (__builtin_expect(value > tallies[group].cut, 0)) {
                hold(group, {value, first + i});
            } else if (__builtin_expect(value == no_score, 0)) {
                ++tallies[group].missing;
            }
        }
    }

    MVEE_ASIDE void hold(Index group, Scored row) {
        held_[group].push_back(row);
        if (length(held_[group]) > 2 * keep_) {
            prune(group);
        }
    }

    void prune(Index group) {
        tallies_[group].cut = keep_best(held_[group], keep_, tallies_[group].cut);
    }

    const double* frames_;
    Index width_;
    Index keep_;
    Array<Tally> tallies_;
    Array<Array<Scored>> held_;
};

}  // namespace mvee
