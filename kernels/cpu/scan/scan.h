// One read of some blocks of points: the highest scores of all, and the highest of each block.
// Scores are defined in mvee_gpu/backends/selection.py.
//
// The result is that of float64 throughout, whatever the threads and with or without the screen.
#pragma once

#include <mutex>
#include <optional>

#include "base/budget.h"
#include "base/team.h"
#include "scan/float_screen.h"

namespace mvee {

constexpr double far_score = 1e200;
constexpr double no_score = -1;

struct Scored {
    double score;
    std::int64_t id;
};

// Raises a cut until at most `keep` scores exceed it, drops the others, and returns it.
inline double keep_best(Array<Scored>& held, Index keep, double cut) {
    if (length(held) > keep) {
        std::nth_element(held.begin(), held.begin() + keep, held.end(),
                         [](const Scored& a, const Scored& b) { return a.score > b.score; });
        cut = std::max(cut, held[keep].score);
        held.resize(keep);
    }
    const auto beaten = [cut](const Scored& each) { return each.score <= cut; };
    held.erase(std::remove_if(held.begin(), held.end(), beaten), held.end());
    return cut;
}

// The `keep` highest scores that have been offered. Ties at the cut are dropped whole, so the order
// of offers does not matter.
class Leaders {
public:
    Leaders(Index keep, double floor, double highest = infinity)
        : ceiling(highest), keep_(keep), cut_(floor) {}

    const double ceiling;  // higher scores are only counted

    [[nodiscard]] double cut() const { return cut_.load(std::memory_order_relaxed); }

    void take(Array<Scored>& offers) {
        const std::scoped_lock lock(mutex_);
        held_.insert(held_.end(), offers.begin(), offers.end());
        offers.clear();
        if (length(held_) > 2 * keep_) {
            settle();
        }
    }

    // Raises the cut as far as the offers allow, and returns those above it.
    Array<Scored>& settle() {
        cut_ = keep_best(held_, keep_, cut());
        return held_;
    }

private:
    Index keep_;
    std::atomic<double> cut_;
    std::mutex mutex_;
    Array<Scored> held_;
};

// What is known of one block. Ties go to the lowest id.
struct Summary {
    Scored peak{no_score, 0};
    Index beyond = 0;  // the ceiling
    Index missing = 0;
    std::int64_t first_missing = std::numeric_limits<std::int64_t>::max();

    void note(Scored row) {
        if (row.score > peak.score || (row.score == peak.score && row.id < peak.id)) {
            peak = row;
        }
    }

    void note_missing(Index count, std::int64_t id) {
        missing += count;
        first_missing = std::min(first_missing, id);
    }
};

// A float32 map that proves a row's score to be below a level: see mvee_gpu/geometry/screen.py.
struct Screen {
    Frame frame;
    Array<double> scales;
    double shrink;
    double slack;
    bool suits_float32;

    // `shift` bounds the distance from the centre to the point that the screen measures from.
    [[nodiscard]] float threshold(double level, double shift) const {
        level = std::pow(std::max(std::sqrt(std::max(level, 0.0)) - shift, 0.0), 2);
        return static_cast<float>(std::min(level * shrink - slack, 1 / slack));
    }
};

// One thread's share of a scan.
class Scanner {
public:
    Scanner(const Frame& frame, const Screen* screen, Leaders& leaders)
        : frame_(frame),
          screen_(screen),
          leaders_(leaders),
          exact_(frame),
          point_(frame.dimension()) {}

    Summary operator()(const Points& points) {
        summary_ = {};
        const Index screened = screen_ != nullptr ? read_roughly(points) : 0;
        read_exactly(points.slice(screened, points.count));
        leaders_.take(offers_);
        return summary_;
    }

private:
    static constexpr Index batch = 128;
    // In fewer dimensions float64 keeps up with memory, so a conversion to float32 gains nothing.
    static constexpr Index screen_from = 4;
    // With a larger shift of the centre, too many points would pass the float32 screen.
    static constexpr double max_shift = 0.02;

    // A row that scores no more than this changes nothing.
    [[nodiscard]] double level() const { return std::min(leaders_.cut(), summary_.peak.score); }

    // Returns how many rows a screen dealt with.
    Index read_roughly(const Points& points) {
        const double shift = screen_->suits_float32 ? float_shift(frame_) : infinity;
        if (!(shift < max_shift) || !has_plain_floats(points)) {
            if (frame_.dimension() < screen_from) {
                return 0;
            }
            const double* scales = screen_->scales.data();
            return read_screened(rough_ ? *rough_ : rough_.emplace(screen_->frame, scales), points,
                                 0);
        }
        const Points rows = points.slice(0, points.count - 1);
        switch (frame_.dimension()) {
            case 1:
                return read_screened(SmallFloatScreen<1>(frame_), rows, shift);
            case 2:
                return read_screened(SmallFloatScreen<2>(frame_), rows, shift);
            case 3:
                return read_screened(SmallFloatScreen<3>(frame_), rows, shift);
            default:
                return read_screened(floats_ ? *floats_ : floats_.emplace(frame_), rows, shift);
        }
    }

    // It gives up once most of the rows pass.
    template <class Rough>
    MVEE_KERNEL Index read_screened(Rough&& rough, const Points points, double shift) {
        constexpr Index width = tile_width<float>;
        std::array<std::int64_t, width + tile_width<double>> queue{};
        Index queued = 0;
        Index passed = 0;
        Index first = 0;
        float threshold = screen_->threshold(level(), shift);
        for (; first + width <= points.count && 3 * passed < first + 2 * batch * 8;
             first += width) {
            const std::uint64_t mask = exceeding(rough.along(points, first), threshold);
            for_each_bit<float>(mask, [&](Index i) { queue[queued++] = points.id(first + i); });
            if (queued >= tile_width<double>) {
                const Index left = queued % tile_width<double>;
                read_exactly(points.with_ids(&queue[left], queued - left));
                passed += queued - left;
                queued = left;
                threshold = screen_->threshold(level(), shift);
            }
        }
        read_exactly(points.with_ids(queue.data(), queued));
        return first;
    }

    MVEE_ASIDE void read_exactly(const Points& points) {
        double threshold = level();
        exact_.for_each_tile(
            points, [&] { return threshold; },
            [&](Index first, const Squares<double>& squares, std::uint64_t mask) {
                if (mask != 0) {
                    note(points, first, Squares<double>{squares}, mask);
                    threshold = level();
                }
            });
    }

    // Counts the missing rows of a whole tile at once, and returns the mask of the others.
    MVEE_KERNEL std::uint64_t without_missing(const Points& points, Index first,
                                              Squares<double> squares) {
        constexpr Index width = tile_width<double>;
        const Index dimension = frame_.dimension();
        const double* strips = (plain_ ? *plain_ : plain_.emplace(dimension))(points, first);
        Doubles count{};
        unrolled<strip_vectors>([&](Index v) {
            Doubles zero{};  // or NaN, if some coordinate is not finite
            for (Index j = 0; j < dimension; ++j) {
                zero += 0.0 * load<Doubles>(strips + j * width + v * lanes<double>);
            }
            count += zero == 0.0 ? zero : 1.0;
            squares.along[v] = zero == 0.0 ? squares.along[v] : no_score;
            squares.across[v] = zero == 0.0 ? squares.across[v] : 0.0;
        });
        unrolled<lanes<double>>(
            [&](Index lane) { summary_.missing += static_cast<Index>(count[lane]); });
        return exceeding(squares.along, level()) | exceeding(squares.across, 1.0);
    }

    MVEE_ASIDE void note(const Points& points, Index first, const Squares<double>& squares,
                         std::uint64_t mask) {
        const auto along = load<std::array<double, tile_width<double>>>(&squares.along);
        const auto across = load<std::array<double, tile_width<double>>>(&squares.across);
        const double cut = leaders_.cut();
        // The first missing row is found one by one. It has the lowest id, since rows ascend.
        if (summary_.missing > 0 && first + tile_width<double> <= points.count) {
            mask = without_missing(points, first, squares);
        }
        for_each_bit<double>(mask, [&](Index i) {
            if (first + i >= points.count) {
                return;
            }
            Scored row{along[i], points.id(first + i)};
            const bool plain = along[i] <= far_score && across[i] <= 1;
            if (!plain) {
                points.read(first + i, point_.data());
                if (!all_finite(point_.data(), length(point_))) {
                    summary_.note_missing(1, row.id);
                    return;
                }
                row.score = far_score * (across[i] <= 1 ? 1 : 1 + std::fmin(across[i], 1e100));
            }
            summary_.note(row);
            if (row.score > leaders_.ceiling) {
                ++summary_.beyond;
            } else if (row.score > cut) {
                offers_.push_back(row);
            }
        });
        if (length(offers_) >= batch) {
            leaders_.take(offers_);
        }
    }

    const Frame& frame_;
    const Screen* screen_;
    Leaders& leaders_;
    AnyMapper exact_;
    std::optional<Tiles<double>> plain_;
    std::optional<Mapper<float>> rough_;
    std::optional<FloatScreen> floats_;
    Array<double> point_;
    Array<Scored> offers_;
    Summary summary_;
};

// Offers every row of the blocks to `leaders`, and summarises each block. `pulse` is told the rows
// read so far. The rows of a block must ascend.
inline Array<Summary> scan(const Array<Points>& blocks, const Frame& frame, const Screen* screen,
                           Leaders& leaders, Team& team, Pulse& pulse) {
    struct Task {
        Index block;
        Index first;
        Index last;
        Summary found;
    };
    Array<Task> tasks;
    Index rows = 0;
    for (Index block = 0; block < length(blocks); ++block) {
        const Index count = blocks[block].count;
        const Index parts = pieces(count, task_rows(frame.dimension()));
        const Index step = padded<float>(pieces(count, std::max<Index>(parts, 1)));
        for (Index first = 0; first < count; first += step) {
            tasks.push_back({block, first, std::min(first + step, count), {}});
        }
        rows += count;
    }

    std::vector<std::unique_ptr<Scanner>> scanners(team.size());
    std::atomic<Index> read{0};
    team.share(
        length(tasks), mapping_cost(rows, frame.dimension()), [&](Index index, Index member) {
            if (!scanners[member]) {
                scanners[member] = std::make_unique<Scanner>(frame, screen, leaders);
            }
            Task& task = tasks[index];
            task.found = (*scanners[member])(blocks[task.block].slice(task.first, task.last));
            read += task.last - task.first;
            if (member == 0) {
                pulse(read);
            }
        });

    Array<Summary> summaries(blocks.size());
    for (const Task& task : tasks) {
        summaries[task.block].note(task.found.peak);
        summaries[task.block].beyond += task.found.beyond;
        summaries[task.block].note_missing(task.found.missing, task.found.first_missing);
    }
    return summaries;
}

}  // namespace mvee
