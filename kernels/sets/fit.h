// The whole fit of a small set, with its proof:
//
// 1. Whiten the points by their moments.
// 2. Fill the solver's slots with the points that score highest, and solve those.
// 3. Score every point in the ellipsoid of the weights. If one is outside, keep the points that
//    have weight, and go back to step 2.
// 4. Scale the ellipsoid to hold every point, and bound the gap.
//
// A set that is flat, tied or beyond float64 is *declined*: it has a reason, and its gap is NaN.
//
// A `Reader` has a set in each lane. `rows()` is the most rows of any, and `size()` those of each.
// Calling it gives a row: the same of all lanes, or each lane's own. A row that is missing, or past
// the end, has NaN for its first coordinate. `id` gives a row's number in the input.
//
// Several threads may share one set. Each then reads the rows from `first()`, `step()` apart, and
// `sum`, `largest` and `pool` give them all what they have found together.

namespace mvee::sets {

struct Request {
    double eps;
    double exact_below;  // see `Cloud.exact_below`
    double most_steps;
    double least_radius;
    bool centered;
    bool omits_missing;
};

// A row of the table of fits: see columns.h.
template <int D>
struct Record {
    Head head;
    Row<D, double> center;
    Row<D, Row<D, double>> maps;
    Row<D, double> tolerance;
    Row<D, double> order;
    Row<D, double> radii;
    Row<D, Row<D, double>> axes;
};

// Where the fits go. Each set has `Solver<D>::M` places for its support and its weights.
template <int D, class Id>
struct Table {
    Record<D>* records;
    Id* support;
    double* weights;
};

// The rows with the highest keys, best first. An empty slot has the row −1.
template <int size>
struct Leaders {
    Row<size> keys;
    Row<size> rows;

    MVEE_LANES explicit Leaders(double floor) {
        for (int k = 0; k < size; ++k) {
            keys[k] = everywhere(floor);
            rows[k] = everywhere(-1);
        }
    }

    // A row whose key is there already is taken for a copy, and left out.
    MVEE_LANES void offer(Real key, Real row) {
        MVEE_UNROLL for (int k = 0; k < size; ++k) {
            key = key == keys[k] ? keys[size - 1] : key;
            const Mask beats = key > keys[k];
            exchange_where(beats, key, keys[k]);
            exchange_where(beats, row, rows[k]);
        }
    }
};

template <int D, class Reader>
class Fit {
public:
    MVEE_LANES Fit(const Reader& points, const Request& request)
        : points_(points), request_(request) {
        whiten();
        Leaders<SLOTS> leaders(-1);
        scan(whitening_, everywhere(1), Real{}, leaders);
        rows_ = leaders.rows;
        Mask open = n_points_ > 0.0;
        for (int round = 0; round < MOST_ROUNDS && any_lane(open); ++round) {
            rounds_ += open ? everywhere(1) : 0.0;
            solve(leaders, open);
            open = is_worth_another_round(leaders) && open;
        }
        prove();
    }

    // Writes one lane's fit as that of `set`, and tells whether it stands.
    template <class Id>
    MVEE_LANES bool write(const Axes<D>& axes, int lane, const Table<D, Id>& table, Id set) const {
        const auto own = [&](Real value) { return lane_of(value, lane); };
        Record<D>& out = table.records[set];
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            out.center[i] = own(frame_.center[i]);
            out.tolerance[i] = 1;
            out.order[i] = i;
            out.radii[i] = own(axes.radii[i]);
            MVEE_UNROLL for (int j = 0; j < D; ++j) {
                out.maps[i][j] = j <= i ? own(frame_.transform(i, j)) : 0.0;
                out.axes[i][j] = own(axes.rows[j][i]) + 0.0;  // which clears a negative zero
            }
        }
        Real reason = declined_;
        decline(reason, !axes.is_settled, Reason::unproved);
        decline(reason, axes.radii[D - 1] < request_.least_radius, Reason::least_radius);
        const double size = own(points_.size());
        const double rounds = own(rounds_);
        Head& head = out.head;
        head.declined = own(reason);
        head.rank = D;
        head.noise = own(noise_);
        head.gap = own(reason > 0.0 ? not_a_number() : proof_.gap);
        head.rounding = own(proof_.rounding);
        head.n_points = own(n_points_);
        head.n_skipped = size - head.n_points;
        head.rounds = rounds;
        head.iterations = own(steps_);
        head.passes = 2 + rounds;
        head.evaluations = (1 + rounds) * size;
        head.support_at = static_cast<double>(set * M);
        head.support_size = write_support(lane, table.support + set * M, table.weights + set * M);
        return head.declined == 0;
    }

    [[nodiscard]] MVEE_LANES const Frame<D>& frame() const { return frame_; }

private:
    static constexpr int M = Solver<D>::M;
    static constexpr int SLOTS = Solver<D>::SLOTS;

    static constexpr int MOST_ROUNDS = 32;  // noisy surfaces take about ten
    static constexpr double FLOOR = 0.6;    // a point that scores less is not worth a slot
    static constexpr double KEPT = 1e300;   // the key of a point that has weight

    // The solver's `least`, as a share of eps. Clearing such weights must leave most of eps.
    static constexpr double LEAST = 1e-2;
    static constexpr double LOOSEST = 1e-2;  // a larger eps would clear weights that matter

    // Beyond these, a volume could leave the range of float64.
    static constexpr double MOST_EXTENT = 1e40;
    static constexpr double MOST_NOISE = 1e-6;

    // The first reason stays.
    MVEE_LANES static void decline(Real& reason, Mask where, Reason why) {
        reason = where && reason == 0.0 ? everywhere(static_cast<int>(why)) : reason;
    }

    // Writes the rows that have weight, ascending and each once, and returns how many they are.
    template <class Id>
    MVEE_LANES int write_support(int lane, Id* rows, double* weights) const {
        for (int k = 0; k < M; ++k) {
            rows[k] = 0;
            weights[k] = 0;
        }
        int count = 0;
        for (int slot = 0; slot < solver_.count() && count < M; ++slot) {
            const double weight = lane_of(solver_.weight(slot) * per_weight_, lane);
            const int place = static_cast<int>(lane_of(rows_[slot], lane));
            if (!(weight > 0) || place < 0) {
                continue;
            }
            const Id row = points_.id(lane, place);
            int at = 0;
            while (at < count && rows[at] < row) {
                ++at;
            }
            if (at == count || rows[at] > row) {
                for (int k = count++; k > at; --k) {
                    rows[k] = rows[k - 1];
                    weights[k] = weights[k - 1];
                }
                rows[at] = row;
                weights[at] = 0;
            }
            weights[at] += weight;
        }
        return count;
    }

    MVEE_LANES void whiten() {
        const Row<D> origin = request_.centered ? Row<D>{} : some_point();
        Moments<D> moments;
        for (int row = points_.first(); row < points_.rows(); row += points_.step()) {
            Row<D> x = points_(row);
            const Mask exists = is_number(x[0]);
            MVEE_UNROLL for (int j = 0; j < D; ++j) { x[j] = exists ? x[j] - origin[j] : 0.0; }
            moments.add(exists ? everywhere(1) : 0.0, x);
        }
        n_points_ = moments.total = points_.sum(moments.total);
        MVEE_UNROLL for (int j = 0; j < D; ++j) { moments.mean[j] = points_.sum(moments.mean[j]); }
        MVEE_UNROLL for (int p = 0; p < Lower<D>::ENTRIES; ++p) {
            moments.moment[p] = points_.sum(moments.moment[p]);
        }
        moments.finish(request_.centered);
        whitening_ = {origin, whitener(moments.moment)};
        add_multiple(whitening_.center, everywhere(1), moments.mean);
    }

    [[nodiscard]] MVEE_LANES Row<D> some_point() const {
        Real found = everywhere(-1);
        for (int row = points_.first(); row < points_.rows() && any_lane(found < 0.0);
             row += points_.step()) {
            found = found < 0.0 && is_number(points_(row)[0]) ? everywhere(row) : found;
        }
        return points_(points_.largest(found));
    }

    // Offers every row that scores below `low` or above `high`, and returns the highest score.
    MVEE_LANES Real scan(const Frame<D>& frame, Real low, Real high,
                         Leaders<SLOTS>& leaders) const {
        Real peak{};
        for (int row = points_.first(); row < points_.rows(); row += points_.step()) {
            const Row<D> y = frame(points_(row));
            const Real score = dot(y, y);
            peak = larger(peak, score);
            const Mask due = score > leaders.keys[SLOTS - 1] && (score < low || score > high);
            if (any_lane(due)) {
                // A slight tilt tells points that tie from copies of one point.
                Real tilt{};
                MVEE_UNROLL for (int j = 0; j < D; ++j) { tilt = 0.3183 * tilt + y[j]; }
                leaders.offer(due ? score + 1e-9 * tilt : -KEPT, everywhere(row));
            }
        }
        points_.pool(leaders);
        return points_.largest(peak);
    }

    // Step 2.
    MVEE_LANES void solve(const Leaders<SLOTS>& leaders, Mask open) {
        solver_.begin(open);
        for (int slot = 0; slot < SLOTS; ++slot) {
            rows_[slot] = open ? leaders.rows[slot] : rows_[slot];
            if (const Mask exists = rows_[slot] >= 0.0; any_lane(exists)) {
                solver_.add(whitening_(points_(rows_[slot])), exists, request_.centered);
            }
        }
        const double eps = request_.eps < LOOSEST ? request_.eps : LOOSEST;
        steps_ += solver_.solve(LEAST * eps);
        const Frame<D> found = solver_.frame();
        frame_ = {whitening_.center, product(found.transform, whitening_.transform)};
        add_multiple(frame_.center, everywhere(1), product(whitening_.basis(), found.center));
    }

    // Step 3. The points that have weight lead the new leaders, and the scan passes over them.
    MVEE_LANES Mask is_worth_another_round(Leaders<SLOTS>& leaders) {
        leaders = Leaders<SLOTS>(FLOOR);
        Real low = everywhere(1);
        Real high{};
        Real own_peak{};
        Real kept{};
        for (int slot = 0; slot < solver_.count(); ++slot) {
            const Row<D> y = frame_(points_(rows_[slot]));
            const Real score = dot(y, y);
            const Mask has_weight = solver_.weight(slot) > 0.0;
            own_peak = larger(own_peak, score);
            low = has_weight ? lesser(low, score) : low;
            high = has_weight ? larger(high, score) : high;
            kept += has_weight ? everywhere(1) : 0.0;
            leaders.offer(has_weight ? everywhere(KEPT / (1 + slot)) : -KEPT, rows_[slot]);
        }
        const double doubt = 64 * UNIT;
        peak_ = scan(frame_, low - doubt, high + doubt, leaders);
        const double enough = 1 + request_.eps / D;  // which costs half of eps
        return peak_ > enough && peak_ > own_peak * (1 + doubt) && kept < 1.0 * SLOTS &&
               steps_ < request_.most_steps;
    }

    // Step 4.
    MVEE_LANES void prove() {
        const Row<D> extent = extent_of(frame_);
        noise_ = noise_of(frame_.transform, extent);
        // One share of noise for the scan, and two for any other float64 evaluation.
        const Real growth = root(peak_) * (1.0 + 3.0 * noise_);
        MVEE_UNROLL for (int p = 0; p < Lower<D>::ENTRIES; ++p) { frame_.transform[p] /= growth; }

        Moments<D> support;
        Real count{};
        for (int slot = 0; slot < solver_.count(); ++slot) {
            const Mask has_weight = solver_.weight(slot) > 0.0;
            Row<D> y = frame_(points_(rows_[slot]));
            MVEE_UNROLL for (int j = 0; j < D; ++j) { y[j] = has_weight ? y[j] : 0.0; }
            support.add(solver_.weight(slot), y);
            count += has_weight ? everywhere(1) : 0.0;
        }
        per_weight_ = 1.0 / support.total;
        support.finish(request_.centered);
        proof_ = certify(support, M, 2.0 * noise_, request_.centered);

        decline(declined_, points_.size() == 0.0, Reason::too_long);
        if (!request_.omits_missing) {
            decline(declined_, n_points_ < points_.size(), Reason::missing_rows);
        }
        decline(declined_, !(noise_ < MOST_NOISE), Reason::thin);
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Mask fits =
                extent[j] < MOST_EXTENT && extent[j] > 1 / MOST_EXTENT &&
                2.0 * (magnitude(frame_.center[j]) + extent[j]) < request_.exact_below;
            decline(declined_, !fits, Reason::out_of_range);
        }
        decline(declined_, count > 1.0 * M, Reason::tied);
        decline(declined_, !(proof_.gap <= request_.eps) || steps_ > request_.most_steps,
                Reason::unproved);
    }

    const Reader& points_;
    Request request_;
    Frame<D> whitening_{};
    Frame<D> frame_{};
    Solver<D> solver_;
    Row<SLOTS> rows_{};
    Certificate proof_{};
    Real n_points_{};
    Real rounds_{};
    Real steps_{};
    Real peak_{};
    Real noise_{};
    Real per_weight_{};
    Real declined_{};  // a `Reason`
};

}  // namespace mvee::sets
