// The engines that write the table of fits: the direct fit and the lanes.
#pragma once

#include "bindings/interpreter.h"
#include "bindings/remote_reader.h"
#include "fit/fit.h"
#include "fit/sets.h"

namespace mvee {

template <class Value, int axes>
using Output = nb::ndarray<Value, nb::ndim<axes>, nb::c_contig, nb::device::cpu>;

// Both read the `Request` of mvee_gpu/backends/columns.py.
inline Request to_request(const nb::tuple& given) {
    const auto number = [&](std::size_t at) { return nb::cast<double>(given[at]); };
    return {number(0), nb::cast<bool>(given[5]), number(1), {number(2), number(4)},
            number(3), nb::cast<bool>(given[6])};
}

inline sets::Request to_lanes_request(const nb::tuple& given) {
    const Request all = to_request(given);
    return {all.eps,          all.exact_below, all.limits.seconds > 0 ? all.limits.iterations : 0,
            all.least_radius, all.centered,    all.omits_missing};
}

constexpr Index head_width = sizeof(Head) / sizeof(double);

// Appends a row of the table.
inline void append_fit(Array<double>& table, const Fit& fit, const Ellipsoid& ellipsoid, Index size,
                       Index support_at) {
    const Hull& hull = ellipsoid.hull;
    const auto real = [](Index count) { return static_cast<double>(count); };
    const Head head{0,
                    real(ellipsoid.rank()),
                    map_noise(ellipsoid.transform, ellipsoid.extent()),
                    fit.certificate.gap,
                    fit.certificate.rounding,
                    real(size - fit.missing),
                    real(fit.missing),
                    real(length(fit.kappas)),
                    real(fit.iterations),
                    real(fit.rows_read) / real(size),
                    real(fit.rows_read),
                    real(support_at),
                    real(length(fit.support))};
    const auto add = [&](const auto& values) {
        table.insert(table.end(), values.begin(), values.end());
    };
    add(load<std::array<double, head_width>>(&head));
    add(ellipsoid.center);
    append_rows(table, ellipsoid.transform);
    append_rows(table, hull.equations());
    table.insert(table.end(), ellipsoid.rank(), 1.0);
    add(hull.tolerance);
    for (const Index column : hull.order) {
        table.push_back(real(column));
    }
    add(fit.axes);
}

// Returns the bytes of the table, with the support and the weights. Whatever a fit lacks is NaN.
template <class SizeOf>
nb::tuple table_of(const Array<Fit>& fits, Index dimension, const SizeOf& size_of) {
    const Index width = head_width + 2 * dimension * (dimension + 2);
    Array<double> table;
    Array<std::int64_t> support;
    Array<double> weights;
    table.reserve(length(fits) * width);
    for (Index k = 0; k < length(fits); ++k) {
        const Fit& fit = fits[k];
        if (fit.ellipsoid) {
            append_fit(table, fit, *fit.ellipsoid, size_of(k), length(support));
            support.insert(support.end(), fit.support.begin(), fit.support.end());
            weights.insert(weights.end(), fit.weights.begin(), fit.weights.end());
        } else {
            table.push_back(static_cast<int>(fit.declined));
        }
        table.resize((k + 1) * width, not_a_number);
    }
    const auto bytes = [](const auto& values) {
        return nb::bytes(values.data(), values.size() * sizeof(values[0]));
    };
    return nb::make_tuple(bytes(table), bytes(support), bytes(weights));
}

inline nb::tuple fit_groups(const Array<Points>& groups, Index dimension, const nb::tuple& given,
                            Index threads, nb::handle report) {
    require(dimension > 0 && threads > 0);
    const Request request = to_request(given);
    Array<Fit> fits;
    unlocked(report, [&](Pulse& pulse) {
        Team team(threads);
        fits = fit_each(groups, request, team, pulse);
    });
    return table_of(fits, dimension, [&](Index k) { return groups[k].count; });
}

inline nb::tuple bind_fit(nb::handle array, const nb::tuple& request, Index threads,
                          const nb::callable& report) {
    const Buffer buffer(array, 2);
    require(buffer.points().count > 0);
    return fit_groups({buffer.points()}, buffer.points().dimension, request, threads, report);
}

// Returns the rows that are `listed`, or all of them if none is.
inline Points listed_rows(const Points& all, const Ids& listed) {
    const auto count = static_cast<Index>(listed.size());
    require(std::all_of(listed.data(), listed.data() + count,
                        [&](std::int64_t id) { return id >= 0 && id < all.count; }));
    return count > 0 ? all.with_ids(listed.data(), count) : all;
}

// Each run numbers its rows from 0.
inline nb::tuple bind_fit_runs(nb::handle array, const Ids& listed, const Ids& sizes,
                               const nb::tuple& request, Index threads,
                               const nb::callable& report) {
    const Buffer buffer(array, 2);
    Points rest = listed_rows(buffer.points(), listed);
    Array<Points> runs;
    for (std::size_t k = 0; k < sizes.size(); ++k) {
        require(sizes(k) > 0 && sizes(k) <= rest.count);
        runs.push_back(rest.slice(0, sizes(k)));
        rest = rest.slice(sizes(k), rest.count);
        rest.data += std::exchange(rest.first, 0) * rest.row_stride;
    }
    return fit_groups(runs, rest.dimension, request, threads, report);
}

inline nb::tuple bind_fit_remote(nb::handle remote, const nb::tuple& given, Index threads,
                                 const nb::callable& report) {
    RemoteReader reader(remote);
    require(reader.dimension > 0 && reader.count > 0 && threads > 0);
    const Request request = to_request(given);
    Array<Fit> fits(1);
    unlocked(report, [&](Pulse& pulse) {
        Team team(threads);
        fits[0] = try_to_fit(reader, request, team, pulse);
    });
    return table_of(fits, reader.dimension, [&](Index /*k*/) { return reader.count; });
}

inline void bind_fit_sets(nb::handle array, const Ids& listed, const Ids& starts, const Ids& sizes,
                          const nb::tuple& given, Index threads, const Output<double, 2>& records,
                          const Output<std::int64_t, 1>& support,
                          const Output<double, 1>& weights) {
    const Buffer buffer(array, 2);
    const Points& all = buffer.points();
    const Points points = listed_rows(all, listed);
    const sets::Sets runs{points, starts.data(), sizes.data(), static_cast<Index>(sizes.size())};
    require(starts.size() == sizes.size() && records.shape(0) == sizes.size() && threads > 0);
    for (Index k = 0; k < runs.count; ++k) {
        require(starts(k) >= 0 && sizes(k) >= 0 && sizes(k) <= points.count - starts(k));
    }
    const sets::Request request = to_lanes_request(given);
    require(all.dimension > 0 && all.dimension <= sets::MOST_DIMENSION);
    unlocked(nb::none(), [&](Pulse& /*pulse*/) {
        Team team(threads);
        unrolled<sets::MOST_DIMENSION>([&](auto below) {
            constexpr int dimension = decltype(below)::value + 1;
            using Record = sets::Record<dimension>;
            if (all.dimension == dimension) {
                const std::size_t places = sizes.size() * sets::MOST_SUPPORT<dimension>;
                require(records.shape(1) * sizeof(double) == sizeof(Record));
                require(support.size() == places && weights.size() == places);
                auto* rows = reinterpret_cast<Record*>(records.data());
                sets::fit_all<dimension>(runs, request, {rows, support.data(), weights.data()},
                                         team);
            }
        });
    });
}

}  // namespace mvee
