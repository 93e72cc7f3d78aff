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

// One thread's share.
class GroupScan {
public:
    GroupScan(const Labelled& input, const Array<double>& floors, Index keep)
        : input_(input),
          keep_(keep),
          held_(floors.size()),
          labels_(batch),
          values_(batch * input.points.dimension) {
        for (const double floor : floors) {
            tallies.push_back({floor});
        }
    }

    Array<Tally> tallies;
    std::int64_t first_missing = std::numeric_limits<std::int64_t>::max();

    void read(Index start, Index stop) {
        const Index dimension = input_.points.dimension;
        for (Index first = start; first < stop; first += batch) {
            const Index count = std::min(batch, stop - first);
            const Points& codes = input_.codes;
            codes.convert(codes.address(first), codes.row_stride, count, labels_.data());
            const double* rows = view(input_.points.slice(first, first + count), values_);
            if (input_.frames == nullptr) {
                draw_each(rows, first, count);
            } else if (dimension == 3) {
                score_each(rows, first, count, Fixed<3>{});
            } else if (dimension == 2) {
                score_each(rows, first, count, Fixed<2>{});
            } else {
                score_each(rows, first, count, dimension);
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

    void draw_each(const double* rows, Index first, Index count) {
        const Index dimension = input_.points.dimension;
        const std::int64_t id = input_.first_id + first;
        const bool finite = std::isfinite(dot(rows, rows, count * dimension));
        tally(first, count, [=](Index i, Index /*group*/) {
            return finite || all_finite(rows + i * dimension, dimension) ? draw(id + i) : no_score;
        });
    }

    template <class Size>
    void score_each(const double* rows, Index first, Index count, Size dimension) {
        tally(first, count, [=, frames = input_.frames](Index i, Index group) {
            const Index width = 1 + dimension * (dimension + 1);
            return score(rows + i * dimension, frames + group * width, dimension);
        });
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
    MVEE_KERNEL void tally(Index first, Index count, Score score_of) {
        const double* labels = labels_.data();
        Tally* counts = tallies.data();
        const auto groups = static_cast<std::uint64_t>(length(tallies));
        for (Index i = 0; i < count; ++i) {
            const auto group = static_cast<Index>(labels[i]);
            if (static_cast<std::uint64_t>(group) >= groups) {
                throw std::invalid_argument("a code names no group");
            }
            const double value = score_of(i, group);
            ++counts[group].rows;
            if (__builtin_expect(value > counts[group].cut || value == no_score, 0)) {
                note(group, {value, first + i});
            }
        }
    }

    MVEE_ASIDE void note(Index group, Scored row) {
        if (row.score == no_score) {
            ++tallies[group].missing;
            first_missing = std::min(first_missing, row.id);
            return;
        }
        held_[group].push_back(row);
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
    Array<double> labels_;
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
