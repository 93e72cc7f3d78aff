// A counting sort of rows by their codes: see `grouped` in mvee_gpu/inputs/labels.py.
#pragma once

#include "base/memory.h"
#include "base/points.h"
#include "base/team.h"

namespace mvee {

// Writes the rows of each code in turn, and returns how many each has. Each thread sorts a run.
inline Array<std::int64_t> sort_by_code(const std::int64_t* codes, Index size, Index count,
                                        std::int64_t* order, Team& team) {
    const Index runs = std::clamp<Index>(size / (4 * count + 1), 1, team.size());
    Array<std::int64_t> places(runs * count);
    const auto for_each_row = [&](const auto& work) {
        team.share(runs, 50 * size, [&](Index run, Index /*member*/) {
            std::int64_t* own = places.data() + run * count;
            for (Index row = run * size / runs, stop = (run + 1) * size / runs; row < stop; ++row) {
                if (codes[row] < 0 || codes[row] >= count) {
                    throw std::invalid_argument("a label's code is out of range");
                }
                work(own[codes[row]], row);
            }
        });
    };
    for_each_row([](std::int64_t& tally, Index /*row*/) { ++tally; });
    Array<std::int64_t> sizes(count);
    for (Index code = 0, start = 0; code < count; ++code) {
        for (Index run = 0; run < runs; ++run) {
            const Index own = std::exchange(places[run * count + code], start);
            sizes[code] += own;
            start += own;
        }
    }
    for_each_row([&](std::int64_t& place, Index row) {
        if (place >= size) {
            throw std::invalid_argument("the labels changed while they were being read");
        }
        order[place++] = row;
        __builtin_prefetch(order + place + 7, 1);
    });
    return sizes;
}

}  // namespace mvee
