// One read of labelled points, each in its own group's frame: see mvee_gpu/backends/selection.py.
#pragma once

#include "scan/scan.h"

namespace mvee {

// A score from 0 to 1 that looks random.
inline double draw(std::uint64_t id) {
    id = (id ^ id >> 31) * 0x9E3779B97F4A7C15;
    id = (id ^ id >> 29) * 0xBF58476D1CE4E5B9;
    return static_cast<double>(static_cast<std::int64_t>(id >> 11)) * 0x1p-53;
}

// What is known of one group.
struct Tally {
    double cut;
    std::int64_t rows = 0;
    std::int64_t missing = 0;
};

struct Labelled {
    Points points;
    Points codes;
    const double* frames;  // a rank, a centre and a stacked map for each group; null for draws
    std::int64_t first_id;
};

// A frame in few dimensions, by its columns, so that a row takes one product for each coordinate.
class SmallFrame {
public:
    static constexpr Index most = 4;

    SmallFrame(const double* frame, Index dimension) {
        const bool full = frame[0] == static_cast<double>(dimension);
        for (Index j = 0; j < dimension; ++j) {
            center_[j] = full ? frame[1 + j] : not_a_number;
            for (Index i = 0; i < dimension; ++i) {
                columns_[j * most + i] = frame[1 + (i + 1) * dimension + j];
            }
        }
    }

    // It is NaN if the frame is flat.
    template <Index dimension>
    MVEE_INLINE double square(const double* x) const {
        using Mapped = Vector<double, most * sizeof(double)>;
        Mapped y{};
        unrolled<dimension>(
            [&](Index j) { y += load<Mapped>(&columns_[j * most]) * (x[j] - center_[j]); });
        y *= y;
        return (y[0] + y[2]) + (y[1] + y[3]);
    }

private:
    std::array<double, most> center_{};
    std::array<double, most * most> columns_{};
};

// One thread's share.
class GroupScan {
public:
    GroupScan(const Labelled& input, const Array<double>& floors, Index keep)
        : input_(input),
          keep_(keep),
          held_(floors.size()),
          labels_(batch),
          groups_(batch),
          values_(batch * input.points.dimension) {
        for (const double floor : floors) {
            tallies.push_back({floor});
        }
        if (input.frames != nullptr && input.points.dimension <= SmallFrame::most) {
            for (Index group = 0; group < length(floors); ++group) {
                small_.emplace_back(frame_of(group), input.points.dimension);
            }
        }
    }

    Array<Tally> tallies;
    std::int64_t first_missing = std::numeric_limits<std::int64_t>::max();

    void read(Index start, Index stop) {
        const Index dimension = input_.points.dimension;
        for (Index first = start; first < stop; first += batch) {
            const Index count = std::min(batch, stop - first);
            count_rows(first, count);
            const double* rows = view(input_.points.slice(first, first + count), values_);
            if (input_.frames == nullptr) {
                draw_each(rows, first, count);
            } else if (dimension == 3) {
                score_small<3>(rows, first, count);
            } else if (dimension == 2) {
                score_small<2>(rows, first, count);
            } else if (dimension == 4) {
                score_small<4>(rows, first, count);
            } else {
                score_each(rows, first, count);
            }
        }
    }

    void absorb(const GroupScan& other) {
        first_missing = std::min(first_missing, other.first_missing);
        for (Index group = 0; group < length(held_); ++group) {
            const Tally& theirs = other.tallies[group];
            Tally& ours = tallies[group];
            ours = {std::max(ours.cut, theirs.cut), ours.rows + theirs.rows,
                    ours.missing + theirs.missing};
            Array<Scored>& held = held_[group];
            held.insert(held.end(), other.held_[group].begin(), other.held_[group].end());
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

private:
    static constexpr Index batch = 256;
    // A batch is converted or checked before it is scored, so memory must run a whole one ahead.
    static constexpr Index ahead = batch + batch / 2;

    void draw_each(const double* rows, Index first, Index count) {
        const Index dimension = input_.points.dimension;
        const std::int64_t id = input_.first_id + first;
        const bool finite = std::isfinite(dot(rows, rows, count * dimension));
        tally(rows, first, count, [=](Index i, Index /*group*/) {
            const bool usable = finite || all_finite(rows + i * dimension, dimension);
            return usable ? draw(id + i) : not_a_number;
        });
    }

    template <Index dimension>
    void score_small(const double* rows, Index first, Index count) {
        tally(rows, first, count, [=, frames = small_.data()](Index i, Index group) {
            return frames[group].template square<dimension>(rows + i * dimension);
        });
    }

    void score_each(const double* rows, Index first, Index count) {
        const Index dimension = input_.points.dimension;
        tally(rows, first, count, [this, rows, dimension](Index i, Index group) {
            const double* frame = frame_of(group);
            double square = frame[0] == static_cast<double>(dimension) ? 0 : not_a_number;
            for (Index row = 0; row < dimension; ++row) {
                const double y = mapped(rows + i * dimension, frame, row, dimension);
                square += y * y;
            }
            return square;
        });
    }

    [[nodiscard]] const double* frame_of(Index group) const {
        const Index dimension = input_.points.dimension;
        return input_.frames + group * (1 + dimension * (dimension + 1));
    }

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

    MVEE_INLINE static double mapped(const double* x, const double* frame, Index row,
                                     Index dimension) {
        const double* center = frame + 1;
        const double* weights = center + (row + 1) * dimension;
        double y = weights[0] * (x[0] - center[0]);
        for (Index j = 1; j < dimension; ++j) {
            y += weights[j] * (x[j] - center[j]);
        }
        return y;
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

    // Finds the group of each row of a batch, and counts it. A loop that also scored the rows would
    // have its loads wait for these stores.
    MVEE_KERNEL void count_rows(Index first, Index count) {
        const Points& codes = input_.codes;
        codes.convert(codes.address(first), codes.row_stride, count, labels_.data());
        const double* labels = labels_.data();
        std::int32_t* groups = groups_.data();
        const auto end = static_cast<double>(length(tallies));
        std::int64_t strangers = 0;
        for (Index i = 0; i < count; ++i) {
            strangers += static_cast<int>(!(labels[i] >= 0)) | static_cast<int>(labels[i] >= end);
        }
        if (strangers != 0) {
            throw std::invalid_argument("a code names no group");
        }
        for (Index i = 0; i < count; ++i) {
            groups[i] = static_cast<std::int32_t>(labels[i]);
        }
        Tally* counts = tallies.data();
        for (Index i = 0; i < count; ++i) {
            ++counts[groups[i]].rows;
        }
    }

    // `score_of` may give NaN, or more than `far_score`, for a row that needs care.
    template <class Score>
    MVEE_KERNEL void tally(const double* rows, Index first, Index count, Score score_of) {
        const std::int32_t* groups = groups_.data();
        const Tally* known = tallies.data();
        const Index row_stride = input_.points.row_stride;
        const Index code_stride = input_.codes.row_stride;
        const char* later_rows = input_.points.address(first) + ahead * row_stride;
        const char* later_codes = input_.codes.address(first) + ahead * code_stride;
        for (Index i = 0; i < count; ++i) {
            __builtin_prefetch(later_rows + i * row_stride);
            __builtin_prefetch(later_codes + i * code_stride);
            const double value = score_of(i, groups[i]);
            if (__builtin_expect(!(value <= std::min(known[groups[i]].cut, far_score)), 0)) {
                note(groups[i], {value, first + i}, rows + i * input_.points.dimension);
            }
        }
    }

    MVEE_ASIDE void note(Index group, Scored row, const double* x) {
        if (!(row.score <= far_score)) {
            const bool drawn = input_.frames == nullptr;
            row.score =
                drawn ? no_score : score_with_care(x, frame_of(group), input_.points.dimension);
        }
        if (row.score == no_score) {
            ++tallies[group].missing;
            first_missing = std::min(first_missing, row.id);
            return;
        }
        if (row.score > tallies[group].cut) {
            held_[group].push_back(row);
        }
        if (length(held_[group]) > 2 * keep_) {
            prune(group);
        }
    }

    void prune(Index group) {
        tallies[group].cut = keep_best(held_[group], keep_, tallies[group].cut);
    }

    const Labelled& input_;
    Index keep_;
    Array<Array<Scored>> held_;
    Array<SmallFrame> small_;
    Array<double> labels_;
    Array<std::int32_t> groups_;
    Array<double> values_;
};

// `pulse` is told the rows read so far.
inline std::unique_ptr<GroupScan> scan_groups(const Labelled& input, const Array<double>& floors,
                                              Index keep, Team& team, Pulse& pulse) {
    const Index count = input.points.count;
    const Index dimension = input.points.dimension;
    const Index step = task_rows(dimension);
    std::vector<std::unique_ptr<GroupScan>> shares(team.size());
    shares[0] = std::make_unique<GroupScan>(input, floors, keep);
    team.share(pieces(count, step), mapping_cost(count, dimension), [&](Index task, Index member) {
        if (!shares[member]) {
            shares[member] = std::make_unique<GroupScan>(input, floors, keep);
        }
        shares[member]->read(task * step, std::min((task + 1) * step, count));
        if (member == 0) {
            pulse(task * step);
        }
    });
    for (std::size_t member = 1; member < shares.size(); ++member) {
        if (shares[member]) {
            shares[0]->absorb(*shares[member]);
        }
    }
    return std::move(shares[0]);
}

}  // namespace mvee
