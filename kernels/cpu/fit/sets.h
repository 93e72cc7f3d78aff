// Many small sets, one in each lane of a vector. kernels/sets has the method.
#pragma once

#include <numeric>

#include "base/points.h"
#include "base/team.h"
#include "sets/columns.h"

#define MVEE_LANES inline
#define MVEE_STEP MVEE_KERNEL  // one function of it all would take a minute to compile
#ifdef __clang__
#define MVEE_UNROLL  // it unrolls these loops unasked
#else
#define MVEE_UNROLL _Pragma("GCC unroll 16")
#endif

namespace mvee::sets {

using Real = Vector<double>;
using Mask = decltype(Real{} < 0.0);
constexpr int LANES = lanes<double>;

inline Real not_a_number() { return mvee::not_a_number - Real{}; }
inline Mask is_number(Real value) { return value >= -infinity; }
inline bool any_lane(Mask mask) { return !all_set(~mask); }
inline double lane_of(Real value, int lane) { return value[lane]; }

inline Real root(Real value) {
    unrolled<LANES>([&](Index lane) { value[lane] = std::sqrt(value[lane]); });
    return value;
}

inline Real fused(Real a, Real b, Real c) {
    unrolled<LANES>([&](Index lane) { c[lane] = std::fma(a[lane], b[lane], c[lane]); });
    return c;
}

// Returns the distance to the next float64.
inline Real spacing(Real value) {
    const auto power = load<Vector<std::int64_t>>(&value) & 0x7FF0000000000000;
    return load<Real>(&power) * 0x1p-52;
}

}  // namespace mvee::sets

// Each of these needs those before it.
// clang-format off
#include "sets/algebra.h"
#include "sets/certificate.h"
#include "sets/hull.h"
#include "sets/slots.h"
#include "sets/solver.h"
#include "sets/floored.h"
#include "sets/center.h"
#include "sets/rounds.h"
#include "sets/fit.h"
// clang-format on

namespace mvee::sets {

// From 5 on, the direct fit is as fast.
constexpr Index MOST_DIMENSION = 4;

// Runs of some points.
struct Sets {
    Points points;
    const std::int64_t* starts;
    const std::int64_t* sizes;
    Index count;

    [[nodiscard]] Points operator[](Index set) const {
        return points.slice(starts[set], starts[set] + sizes[set]);
    }
};

// A copy of a set in each lane.
template <int D>
class Reader {
public:
    void load(const Sets& sets, const Index* numbers, Index count) {
        rows_ = 0;
        for (int lane = 0; lane < LANES; ++lane) {
            sets_[lane] = lane < count ? sets[numbers[lane]] : sets.points.slice(0, 0);
            size_[lane] = static_cast<double>(sets_[lane].count);
            rows_ = std::max(rows_, static_cast<int>(sets_[lane].count));
        }
        // Row −1 is missing in every lane.
        values_.resize(std::max<std::size_t>(values_.size(), rows_ + 1));
        values_[0][0] = not_a_number();
        if (sets.points.is_float64()) {
            copy([](const Points& /*set*/, const char* at) { return mvee::load<double>(at); });
        } else if (sets.points.is_float32()) {
            copy([](const Points& /*set*/, const char* at) { return mvee::load<float>(at); });
        } else {
            copy([](const Points& set, const char* at) {
                double value = 0;
                set.convert(at, 0, 1, &value);
                return value;
            });
        }
    }

    [[nodiscard]] int rows() const { return rows_; }
    [[nodiscard]] Real size() const { return size_; }
    const Row<D>& operator()(int row) const { return values_[row + 1]; }

    [[nodiscard]] std::int64_t id(int lane, int row) const {
        return sets_[lane].picks != nullptr ? sets_[lane].picks[row] : row;
    }

    // A lane has its set to itself.
    static int first() { return 0; }
    static int step() { return 1; }
    static Real sum(Real own) { return own; }
    static Real largest(Real own) { return own; }
    static void pool(Leaders<SLOTS<D>>& /*own*/) {}

    Row<D> operator()(Real rows) const {
        std::array<std::array<double, LANES>, D> x{};
        unrolled<LANES>([&](Index lane) {
            const Row<D>& from = (*this)(static_cast<int>(rows[lane]));
            unrolled<D>([&](int j) { x[j][lane] = from[j][lane]; });
        });
        return mvee::load<Row<D>>(&x);
    }

private:
    template <class Read>
    void copy(const Read& read) {
        Row<D>* const to = values_.data() + 1;
        for (const Points& set : sets_) {
            for (Index row = -Points::rows_ahead; row < 0; ++row) {
                set.look_ahead(row);
            }
        }
        for (int lane = 0; lane < LANES; ++lane) {
            const Points set = sets_[lane];
            for (Index row = 0; row < set.count; ++row) {
                const char* from = set.address(row);
                set.look_ahead(row);
                unrolled<D>(
                    [&](int j) { to[row][j][lane] = read(set, from + j * set.column_stride); });
            }
        }
        for (int row = 0; row < rows_; ++row) {
            Real zero{};  // or NaN, if some coordinate is not finite
            unrolled<D>([&](int j) { zero += 0.0 * to[row][j]; });
            to[row][0] = size_ > 1.0 * row ? to[row][0] + zero : not_a_number();
        }
    }

    std::array<Points, LANES> sets_{};
    std::vector<Row<D>> values_;
    Real size_{};
    int rows_ = 0;
};

template <int D>
MVEE_KERNEL void fit_lanes(const Reader<D>& reader, const Request& request, const Index* numbers,
                           Index count, const Table<D, std::int64_t>& table) {
    const Fit<D, Reader<D>> fit(reader, request);
    for (int lane = 0; lane < count; ++lane) {
        static_cast<void>(fit.write(lane, table, std::int64_t{numbers[lane]}));
    }
}

template <int D>
MVEE_ASIDE void fit_all(const Sets& sets, const Request& request,
                        const Table<D, std::int64_t>& table, Team& team) {
    constexpr Index run = 128;  // the sets of a task, among which those of like size share a vector
    std::vector<Reader<D>> readers(team.size());
    const Index rows = std::accumulate(sets.sizes, sets.sizes + sets.count, Index{0});
    const Index cost = 10'000 * sets.count + 100 * rows;
    team.share(pieces(sets.count, run), cost, [&](Index task, Index member) {
        std::array<Index, run> numbers{};
        const Index count = std::min(run, sets.count - task * run);
        std::iota(numbers.begin(), numbers.end(), task * run);
        const auto smaller = [&](Index a, Index b) { return sets.sizes[a] < sets.sizes[b]; };
        if (!std::is_sorted(numbers.begin(), numbers.begin() + count, smaller)) {
            std::sort(numbers.begin(), numbers.begin() + count, smaller);
        }
        for (Index first = 0; first < count; first += LANES) {
            const Index taken = std::min<Index>(LANES, count - first);
            readers[member].load(sets, &numbers[first], taken);
            fit_lanes(readers[member], request, &numbers[first], taken, table);
        }
    });
}

}  // namespace mvee::sets
