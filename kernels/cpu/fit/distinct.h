// Telling new points from copies of earlier ones. Duplicates would crowd out every selection.
#pragma once

#include "base/memory.h"

namespace mvee {

class DistinctPoints {
public:
    DistinctPoints(Index dimension, Index room)
        : dimension_(dimension), table_(Index{2} << (64 - __builtin_clzll(room | 1U))) {}

    // Returns whether the point is new. If it is, it must stay where it is.
    bool enter(const double* point) {
        constexpr std::uint64_t odd = 0x9E3779B97F4A7C15U;
        std::uint64_t hash = 0;
        std::uint64_t factor = odd;
        for (Index j = 0; j < dimension_; ++j) {
            const auto bits = load<std::uint64_t>(point + j);
            hash +=
                (bits ^ (bits >> 32U)) * factor;  // whole numbers differ only in their high bits
            factor *= odd;
        }
        for (hash = (hash ^ (hash >> 29U)) * odd >> 32U;; ++hash) {
            const double*& entry = table_[hash & (table_.size() - 1)];
            if (entry == nullptr) {
                entry = point;
                return true;
            }
            if (std::equal(point, point + dimension_, entry)) {
                return false;
            }
        }
    }

private:
    Index dimension_;
    Array<const double*> table_;
};

}  // namespace mvee
