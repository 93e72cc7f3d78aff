// Points that only Python can reach: see `Remote` in mvee_gpu/backends/chunk.py.
#pragma once

#include "bindings/interpreter.h"
#include "fit/fit.h"

namespace mvee {

class RemoteReader final : public Reader {
public:
    explicit RemoteReader(nb::handle remote)
        : Reader(nb::cast<Index>(remote.attr("size")), nb::cast<Index>(remote.attr("dimension"))),
          remote_(remote) {}

    void pick(const Array<std::int64_t>& positions) override {
        const nb::gil_scoped_acquire lock;
        ids = positions;
        rows_read += length(ids);
        values_ = to_matrix(remote_.attr("coordinates")(to_numpy(positions)));
        require(values_.rows() == length(ids) && values_.columns() == dimension);
        rows = rows_of(values_);
    }

    Summary pick_farthest(const Frame& frame, Index keep, double floor,
                          Budget& /*budget*/) override {
        const nb::gil_scoped_acquire lock;
        const nb::object answer =
            remote_.attr("farthest")(to_numpy(packed(frame)), frame.rank, keep, floor);
        const auto entries = nb::cast<Rows>(answer.attr("entries"));
        const auto bests = nb::cast<Rows>(answer.attr("bests"));
        Array<Candidate> found;
        collect(entries, nb::cast<double>(answer.attr("level")), found);
        collect(bests, no_score, found);
        std::sort(found.begin(), found.end(),
                  [](const Candidate& a, const Candidate& b) { return a.row.id < b.row.id; });

        Summary summary;
        summary.missing = nb::cast<Index>(answer.attr("missing"));
        rows_read += count * nb::cast<Index>(answer.attr("reads"));
        ids.clear();
        values_.reshape(length(found), dimension);
        for (const Candidate& each : found) {
            summary.note(each.row);
            std::copy_n(each.coordinates, dimension, values_[length(ids)]);
            ids.push_back(each.row.id);
        }
        rows = rows_of(values_);
        return summary;
    }

private:
    struct Candidate {
        Scored row;
        const double* coordinates;
    };

    // Adds the rows of a table that score above a level.
    void collect(const Rows& table, double level, Array<Candidate>& found) const {
        const auto width = static_cast<Index>(table.shape(1));
        require(width >= dimension + 2);
        for (std::size_t k = 0; k < table.shape(0); ++k) {
            const double* row = &table(k, 0);
            if (row[0] > level) {
                const Scored scored{row[0], static_cast<std::int64_t>(row[1])};
                found.push_back({scored, row + width - dimension});
            }
        }
    }

    // Lays a frame out as `pack` does in mvee_gpu/backends/cuda/sources.py.
    [[nodiscard]] Array<double> packed(const Frame& frame) const {
        Array<Index> order = triangular_order(frame.stacked);
        const bool lower = !order.empty();
        if (!lower) {
            order.resize(dimension);
            std::iota(order.begin(), order.end(), 0);
        }
        Array<double> map((dimension + 3) * dimension + 1);
        for (Index k = 0; k < dimension; ++k) {
            map[k] = frame.center[order[k]];
            map[dimension + k] = static_cast<double>(order[k]);
            for (Index i = 0; i < dimension; ++i) {
                map[(3 + i) * dimension + k] = frame.stacked[i][order[k]];
            }
        }
        map.back() = lower ? 1 : 0;
        return map;
    }

    nb::handle remote_;
    Matrix values_;
};

}  // namespace mvee
