// How a direct fit gets at its points, which may be in this process's memory or on a device.
#pragma once

#include "scan/scan.h"

namespace mvee {

class Reader {
public:
    Reader(Index size, Index columns) : count(size), dimension(columns) {}
    Reader(const Reader&) = delete;
    Reader& operator=(const Reader&) = delete;
    virtual ~Reader() = default;

    // Picks the rows at some positions, which are below `count`.
    virtual void pick(const Array<std::int64_t>& positions) = 0;

    // Reads every row, and picks the best one and at most `keep` others that score above `floor`.
    virtual Summary pick_farthest(const Frame& frame, Index keep, double floor, Budget& budget) = 0;

    const Index count;
    const Index dimension;

    // The rows that were picked last, in ascending order.
    Array<std::int64_t> ids;
    Points rows{};

    Index rows_read = 0;
};

class ArrayReader final : public Reader {
public:
    ArrayReader(const Points& points, Team& team)
        : Reader(points.count, points.dimension), points_(points), team_(team) {}

    void pick(const Array<std::int64_t>& positions) override {
        ids.resize(positions.size());
        std::transform(positions.begin(), positions.end(), ids.begin(),
                       [&](std::int64_t position) { return points_.id(position); });
        rows_read += length(ids);
        fetch();
    }

    Summary pick_farthest(const Frame& frame, Index keep, double floor, Budget& budget) override {
        Leaders leaders(keep, floor);
        Pulse pulse([&](Index /*rows*/) { budget.carry_on(); });
        const Summary found = scan({points_}, frame, nullptr, leaders, team_, pulse)[0];
        rows_read += count;
        ids.assign(1, found.peak.id);
        for (const Scored& each : leaders.settle()) {
            ids.push_back(each.id);
        }
        std::sort(ids.begin(), ids.end());
        fetch();
        return found;
    }

private:
    void fetch() {
        rows = points_.with_ids(ids.data(), length(ids));
        for (Index row = 0; row < rows.count; ++row) {
            __builtin_prefetch(rows.address(row));
        }
    }

    const Points& points_;
    Team& team_;
};

}  // namespace mvee
