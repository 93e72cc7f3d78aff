// The extension module. mvee_gpu/compiled/_portable.pyi documents each function.

#include "base/processor.h"
#include "bindings/applications.h"
#include "bindings/fits.h"
#include "bindings/interpreter.h"
#include "fit/axes.h"
#include "scan/groups.h"
#include "scan/measure.h"
#include "scan/sorting.h"
#include "solvers/momentum.h"

namespace mvee {
namespace {

Frame to_frame(nb::handle center, nb::handle stacked, Index rank, const Points& points) {
    Frame frame{to_array(center), to_matrix(stacked), rank};
    const Index dimension = points.dimension;
    require(dimension > 0 && frame.dimension() == dimension && rank >= 0 && rank <= dimension);
    require(frame.stacked.rows() == dimension && frame.stacked.columns() == dimension);
    return frame;
}

// Positions from n on stand for the rows that `listed` names.
Array<Points> to_blocks(const Points& points, const Ids& listed, const Ids& starts,
                        const Ids& stops) {
    const Points picked = points.with_ids(listed.data(), static_cast<Index>(listed.size()));
    require(starts.size() == stops.size());
    Array<Points> blocks;
    for (std::size_t k = 0; k < starts.size(); ++k) {
        const bool is_run = starts(k) < points.count;
        const Index first = starts(k) - (is_run ? 0 : points.count);
        const Index last = stops(k) - (is_run ? 0 : points.count);
        require(first >= 0 && first <= last && last <= (is_run ? points : picked).count);
        blocks.push_back((is_run ? points : picked).slice(first, last));
        require(is_run ||
                std::all_of(picked.picks + first, picked.picks + last,
                            [&](std::int64_t id) { return id >= 0 && id < points.count; }));
    }
    return blocks;
}

template <class Record, class Field>
nb::object column(const Array<Record>& records, const Field& field) {
    Array<std::decay_t<std::invoke_result_t<Field, const Record&>>> values;
    values.reserve(records.size());
    for (const Record& record : records) {
        values.push_back(std::invoke(field, record));
    }
    return to_numpy(std::move(values));
}

nb::tuple bind_scan(nb::handle array, const Ids& listed, const Ids& starts, const Ids& stops,
                    nb::handle center, nb::handle stacked, Index rank, const nb::tuple& screening,
                    double floor, double ceiling, Index keep, Index threads,
                    const nb::callable& report) {
    const Buffer buffer(array, 2);
    const Frame frame = to_frame(center, stacked, rank, buffer.points());
    const Array<Points> blocks = to_blocks(buffer.points(), listed, starts, stops);
    std::optional<Screen> screen;
    if (!screening.empty()) {
        screen = {to_frame(center, screening[0], rank, buffer.points()), to_array(screening[1]),
                  nb::cast<double>(screening[2]), nb::cast<double>(screening[3]),
                  nb::cast<bool>(screening[4])};
        require(!frame.is_flat() && length(screen->scales) == frame.dimension());
    }
    require(keep >= 0 && threads > 0);
    Leaders leaders(keep, floor, ceiling);
    Array<Summary> summaries;
    unlocked(report, [&](Pulse& pulse) {
        Team team(threads);
        summaries = scan(blocks, frame, screen ? &*screen : nullptr, leaders, team, pulse);
    });
    const Array<Scored>& best = leaders.settle();
    return nb::make_tuple(column(best, &Scored::id), column(best, &Scored::score), leaders.cut(),
                          column(summaries, [](const Summary& each) { return each.peak.id; }),
                          column(summaries, [](const Summary& each) { return each.peak.score; }),
                          column(summaries, &Summary::beyond), column(summaries, &Summary::missing),
                          column(summaries, &Summary::first_missing));
}

template <class Answer>
void bind_measure(nb::handle array, nb::handle center, nb::handle stacked, Index rank, double doubt,
                  Index threads,
                  const nb::ndarray<Answer, nb::ndim<1>, nb::c_contig, nb::device::cpu>& out) {
    const Buffer buffer(array, 2);
    const Frame frame = to_frame(center, stacked, rank, buffer.points());
    require(static_cast<Index>(out.size()) == buffer.points().count && threads > 0);
    unlocked(nb::none(), [&](Pulse& pulse) {
        Team team(threads);
        measure(buffer.points(), frame, doubt, out.data(), team, pulse);
    });
}

// The frame of a map (k, d) that is applied as it is, whatever its hull.
Frame to_map(nb::handle center, nb::handle transform, const Points& points) {
    Frame frame{to_array(center), to_matrix(transform), 0};
    frame.rank = frame.stacked.rows();
    require(frame.rank > 0 && points.dimension > 0 && frame.dimension() == points.dimension &&
            frame.stacked.columns() == points.dimension);
    return frame;
}

void bind_coordinates(nb::handle array, nb::handle center, nb::handle transform, bool precise,
                      Index threads, const nb::ndarray<double, nb::ndim<2>, nb::device::cpu>& out) {
    const Buffer buffer(array, 2);
    const Points& points = buffer.points();
    const Frame frame = to_map(center, transform, points);
    require(static_cast<Index>(out.shape(0)) == points.count &&
            static_cast<Index>(out.shape(1)) == frame.rank);
    require((frame.rank == 1 || out.stride(1) == 1) && threads > 0);
    unlocked(nb::none(), [&](Pulse& /*pulse*/) {
        Team team(threads);
        if (precise) {
            map_precisely(points, frame, out.data(), out.stride(0));
        } else {
            map_points(points, frame, out.data(), out.stride(0), team);
        }
    });
}

nb::object bind_squares(nb::handle array, nb::handle center, nb::handle transform, Index threads) {
    const Buffer buffer(array, 2);
    const Frame frame = to_map(center, transform, buffer.points());
    require(threads > 0);
    Array<double> squares;
    unlocked(nb::none(), [&](Pulse& /*pulse*/) {
        Team team(threads);
        squares = mapped_squares(buffer.points(), frame, team);
    });
    return to_numpy(std::move(squares));
}

nb::object bind_fresh_rows(const Rows& known, const Rows& points) {
    require(known.shape(1) == points.shape(1));
    const auto dimension = static_cast<Index>(points.shape(1));
    DistinctPoints distinct(dimension, static_cast<Index>(known.shape(0) + points.shape(0)));
    for (std::size_t row = 0; row < known.shape(0); ++row) {
        distinct.enter(&known(row, 0));
    }
    Array<std::int64_t> rows;
    for (std::size_t row = 0; row < points.shape(0); ++row) {
        if (distinct.enter(&points(row, 0))) {
            rows.push_back(static_cast<std::int64_t>(row));
        }
    }
    return to_numpy(std::move(rows));
}

nb::object bind_geometry(nb::handle transform) {
    return unless_declined([&] {
        const Matrix rows = to_matrix(transform);
        require(rows.rows() == rows.columns());
        const Matrix basis = triangular_inverse(rows);
        Array<double> values = row_lengths(basis);
        if (!std::all_of(values.begin(), values.end(),
                         [](double size) { return size > 1e-140 && size < 1e140; })) {
            throw Declined();
        }
        const double noise = map_noise(rows, values);
        append_rows(values, basis);
        return nb::make_tuple(to_numpy(std::move(values)), noise);
    });
}

// Runs work(team, budget, Z, u), and returns the new u with the iterations that it took.
template <class Work>
std::pair<nb::object, Index> with_solver(nb::handle z, nb::handle weights, Limits limits,
                                         Index threads, const nb::callable& report,
                                         const Work& work) {
    const Buffer buffer(z, 2);
    Array<double> u = to_array(weights);
    require(length(u) == buffer.points().count && buffer.points().dimension > 0 && threads > 0);
    Index iterations = 0;
    unlocked(report, [&](Pulse& pulse) {
        Team team(threads);
        Budget budget(limits, pulse);
        work(team, budget, buffer.points(), u);
        iterations = budget.iterations();
    });
    return {to_numpy(std::move(u)), iterations};
}

nb::object bind_solve(nb::handle z, nb::handle weights, double eta, Index most_support,
                      double iterations, double seconds, Index threads,
                      const nb::callable& report) {
    return unless_declined([&] {
        Array<double> kappas;
        const auto work = [&](Team& team, Budget& budget, const Points& rows, Array<double>& u) {
            WorkingSets(team, budget).solve(rows, u, eta, most_support, kappas);
        };
        const auto [u, steps] =
            with_solver(z, weights, {iterations, seconds}, threads, report, work);
        return nb::make_tuple(u, steps, to_numpy(std::move(kappas)));
    });
}

// Runs steps(dual, budget, iterate) on all the rows of Z. Returns the weights and the iterations.
template <class Steps>
nb::object on_all_rows(nb::handle z, nb::handle weights, Limits limits, Index threads,
                       const nb::callable& report, const Steps& steps) {
    const auto work = [&](Team& team, Budget& budget, const Points& rows, Array<double>& u) {
        Dual dual(team);
        dual.assign(rows);
        Iterate at;
        at.w = u;
        rescale(at.w, static_cast<double>(rows.dimension));
        if (!dual.evaluate(at)) {
            throw Declined();
        }
        steps(dual, budget, at);
        u = at.w;
        rescale(u, 1);
    };
    return unless_declined([&] {
        const auto [u, iterations] = with_solver(z, weights, limits, threads, report, work);
        return nb::make_tuple(u, iterations);
    });
}

nb::object bind_spectral(nb::handle z, nb::handle weights, double eta, double steps,
                         double iterations, double seconds, Index threads,
                         const nb::callable& report) {
    return on_all_rows(z, weights, {iterations, seconds}, threads, report,
                       [&](Dual& dual, Budget& budget, Iterate& at) {
                           Spectral(dual, budget).solve(at, eta, steps);
                       });
}

nb::object bind_momentum(nb::handle z, nb::handle weights, nb::handle biases, double eta,
                         Index steps, double iterations, double seconds, Index threads,
                         const nb::callable& report) {
    const Array<double> bias = to_array(biases);
    return on_all_rows(z, weights, {iterations, seconds}, threads, report,
                       [&](Dual& dual, Budget& budget, Iterate& at) {
                           require(length(bias) == dual.count());
                           Momentum(dual, budget).ascend(at, bias, eta, steps);
                       });
}

nb::object bind_reduce(nb::handle z, nb::handle weights, Index threads,
                       const nb::callable& report) {
    return unless_declined([&] {
        const auto work = [](Team& team, Budget& budget, const Points& rows, Array<double>& u) {
            if (!WorkingSets(team, budget).reduce(rows, u)) {
                throw Declined();
            }
        };
        return with_solver(z, weights, {infinity, infinity}, threads, report, work).first;
    });
}

nb::object bind_axes(nb::handle transform, nb::handle equations) {
    Matrix rows = to_matrix(transform);
    const Matrix normals = to_matrix(equations);
    require(rows.columns() > 0 && normals.columns() == rows.columns() &&
            rows.rows() + normals.rows() == rows.columns());
    Array<double> packed = packed_axes(std::move(rows), normals);
    return packed.empty() ? nb::none() : to_numpy(std::move(packed));
}

nb::tuple bind_scan_groups(nb::handle array, nb::handle labels, nb::handle table,
                           std::int64_t first_id, nb::handle lowest, Index keep, Index threads,
                           const nb::callable& report) {
    const Buffer buffer(array, 2);
    const Buffer codes(labels, 2);
    const Array<double> floors = to_array(lowest);
    Labelled input{buffer.points(), codes.points(), nullptr, first_id};
    const Index dimension = input.points.dimension;
    require(input.codes.count == input.points.count && input.codes.dimension == 1);
    require(dimension > 0 && keep >= 0 && threads > 0);
    if (!table.is_none()) {
        const auto frames = nb::cast<Rows>(table, false);
        require(frames.shape(0) == floors.size() &&
                static_cast<Index>(frames.shape(1)) == 1 + dimension * (dimension + 1));
        input.frames = frames.data();
    }
    std::unique_ptr<GroupScan> found;
    Array<Scored> best;
    unlocked(report, [&](Pulse& pulse) {
        Team team(threads);
        found = scan_groups(input, floors, keep, team, pulse);
        best = found->settle();
    });
    return nb::make_tuple(column(best, &Scored::id), column(best, &Scored::score),
                          column(found->tallies, &Tally::cut), column(found->tallies, &Tally::rows),
                          column(found->tallies, &Tally::missing), found->first_missing);
}

nb::object bind_grouped(const Ids& codes, Index count, Index threads,
                        const Output<std::int64_t, 1>& order) {
    require(count >= 0 && threads > 0 && order.size() == codes.size());
    Array<std::int64_t> sizes;
    unlocked(nb::none(), [&](Pulse& /*pulse*/) {
        Team team(threads);
        sizes =
            sort_by_code(codes.data(), static_cast<Index>(codes.size()), count, order.data(), team);
    });
    return to_numpy(std::move(sizes));
}

nb::list instruction_sets() {
    nb::list names;
    if (widest_set() >= Widest::avx2) {
        names.append("avx2");
    }
    if (widest_set() >= Widest::avx512) {
        names.append("avx512");
    }
    return names;
}

void define(nb::module_& module) {
    module.def("instruction_sets", instruction_sets);
    module.def("scan", bind_scan);
    module.def("scan_groups", bind_scan_groups, nb::arg(), nb::arg(), nb::arg().none(), nb::arg(),
               nb::arg(), nb::arg(), nb::arg(), nb::arg());
    module.def("grouped", bind_grouped);
    module.def("contains", bind_measure<bool>);
    module.def("distance", bind_measure<double>);
    module.def("coordinates", bind_coordinates);
    module.def("squares", bind_squares);
    module.def("fresh_rows", bind_fresh_rows);
    module.def("geometry", bind_geometry);
    module.def("secular_roots", bind_secular_roots);
    module.def("outer_voxels", bind_outer_voxels);
    module.def("solve", bind_solve);
    module.def("spectral", bind_spectral);
    module.def("momentum", bind_momentum);
    module.def("reduce_support", bind_reduce);
    module.def("polar_walk", bind_polar_walk);
    module.def("concentrate", bind_concentrate);
    module.def("swaps", bind_swaps);
    module.def("fit", bind_fit);
    module.def("fit_runs", bind_fit_runs);
    module.def("fit_sets", bind_fit_sets);
    module.def("fit_remote", bind_fit_remote);
    module.def("principal_axes", bind_axes);
}

}  // namespace
}  // namespace mvee

// The second macro expands the name before the first pastes it.
#define MVEE_DEFINE_MODULE(name) NB_MODULE(name, module)
MVEE_DEFINE_MODULE(MVEE_MODULE) { mvee::define(module); }
