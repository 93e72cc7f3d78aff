// The whole fit of a small set, with its proof:
//
// 1. Find the hull of the points, and whiten them: hull.h.
// 2. Find their ellipsoid, a few points at a time: rounds.h and solver.h.
// 3. If a radius is below the least one, find it again with floored.h.
// 4. Round the centre: center.h. If that costs much, find the ellipsoid again about that point.
// 5. Scale the ellipsoid to hold every point, and bound the gap: certificate.h.
//
// A set that cannot be proved, and is flat but for a negligible width, starts again as a flat one.
// Any other is *declined*: it has a reason, and its gap is NaN.

namespace mvee::sets {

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

// Where the fits go. Each set has `MOST_SUPPORT<D>` places for its support and its weights.
template <int D, class Id>
struct Table {
    Record<D>* records;
    Id* support;
    double* weights;
};

// A GPU compiles the solver for a least radius only if it `has_floor`, since it takes much stack.
template <int D, class Reader, bool has_floor = true>
class Fit {
public:
    MVEE_LANES Fit(const Reader& points, const Request& request)
        : points_(points), request_(request) {
        Real negligible{};
        for (int attempt = 0; attempt < 3; ++attempt) {
            span_.find(points, request.centered, negligible);
            solve();
            prove();
            const Mask fails = span_.is_nearly_flat && !(gap_ <= provable());
            const Mask again = (fails || span_.is_in_doubt) && !is_floored_;
            if (!any_lane(again)) {
                break;
            }
            // The thinnest directions go first. The other lanes just repeat themselves.
            set_where(again, negligible, everywhere(attempt == 0 ? UNPROVABLE : NEGLIGIBLE));
        }
    }

    // Writes one lane's fit as that of `set`, and tells whether it stands.
    template <class Id>
    [[nodiscard]] MVEE_STEP bool write(int lane, const Table<D, Id>& table, Id set) const {
        const auto own = [&](Real value) { return lane_of(value, lane); };
        Record<D>& out = table.records[set];
        Head& head = out.head;
        head.declined = own(declined_);
        head.rank = own(rank_);
        int free = 0;
        int dependent = head.rank >= 0 ? static_cast<int>(head.rank) : D;
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            const bool is_flat = own(flat_[i]) > 0;
            const int place = is_flat ? dependent++ : free++;
            out.center[i] = own(center_[i]);
            out.tolerance[place] = is_flat ? own(tolerance_[i]) : 1;
            out.order[place] = i;
            out.radii[i] = own(radii_[i]);
            MVEE_UNROLL for (int j = 0; j < D; ++j) {
                // Adding zero clears a negative one.
                out.maps[place][j] = own(is_flat ? span_.equations[i][j] : transform_[i][j]) + 0.0;
                out.axes[i][j] = own(axes_[j][i]) + 0.0;
            }
        }
        const double size = own(points_.size());
        const double rounds = own(rounds_);
        head.noise = own(noise_);
        head.gap = own(declined_ > 0.0 ? not_a_number() : gap_);
        head.rounding = own(rounding_);
        head.n_points = own(span_.n_points);
        head.n_skipped = size - head.n_points;
        head.rounds = rounds;
        head.iterations = own(steps_);
        head.passes = 2 + rounds;
        head.evaluations = (1 + rounds) * size;
        head.support_at = static_cast<double>(set * M);
        head.support_size = write_support(lane, table.support + set * M, table.weights + set * M);
        return head.declined == 0;
    }

private:
    static constexpr int M = MOST_SUPPORT<D>;

    static constexpr double PROVABLE = 1e-6;     // as in mvee_gpu/strategies/staged/steps.py
    static constexpr double UNPROVABLE = 1e-9;   // a width of this share of the extent
    static constexpr double MOST_RADIUS = 1e40;  // beyond it, a volume could overflow
    static constexpr double MOST_NOISE = 1e-4;
    static constexpr double MOST_MISS = 1e-2;
    static constexpr double MOST_STRAY = 1e-3;  // that a flat map lets in from across its hull

    // A proof in plain float64 adds about so many times the noise to the gap, in each dimension.
    static constexpr double PLAIN_NOISES = 12;

    [[nodiscard]] MVEE_LANES double provable() const {
        return request_.eps > PROVABLE ? request_.eps : PROVABLE;
    }

    // The first reason stays. Nested selections would crash GCC 12 when it compiles for SSE2.
    MVEE_LANES void decline(Mask where, Reason why) {
        declined_ += one_where(where) * one_where(declined_ == 0.0) * static_cast<double>(why);
    }

    // Steps 2 to 4. They share a loop, so that each solver is compiled once.
    MVEE_LANES void solve() {
        Rounds<D, Reader> at(points_, request_, span_);
        const Mask exists = span_.n_points > 0.0;
        const Mask may_bind = exists && everywhere(request_.least_radius) > 0.0;
        const Mask is_flat = dot(span_.flat, span_.flat) > 0.0;
        Mask due = exists && !(may_bind && is_flat);
        is_floored_ = Mask{};
        for (int stage = 0; stage < 4; ++stage) {
            if (has_floor && stage == 1 && any_lane(may_bind)) {
                const Real least = Axes<D>(at.frame.transform).radii[D - 1];
                is_floored_ =
                    may_bind && (is_flat || !(least >= CLEAR_OF_FLOOR * request_.least_radius));
                due = is_floored_;
            }
            if (stage == 2) {
                rows_ = at.rows;
                dual_ = at.dual;
                round_center(at, is_floored_ || !is_flat);
                due = D * miss_ > 0.5 * request_.eps && miss_ < MOST_MISS;
            }
            const bool is_floored = stage % 2 == 1;
            if (const Mask open = due && (is_floored ? is_floored_ : !is_floored_);
                any_lane(open)) {
                at.run(open, has_floor && is_floored, request_.centered || stage >= 2);
            }
        }
        transform_ = at.frame.transform;
        reach_ = root(at.peak) + (due ? Real{} : miss_);
        rounds_ = at.rounds;
        steps_ = at.steps;
    }

    // Makes the rounded centre the origin of any further rounds.
    MVEE_LANES void round_center(Rounds<D, Reader>& at, Mask is_full) {
        center_ = at.origin;
        add_multiple(center_, everywhere(1), at.center);
        const Row<D> miss = at.frame(minus(center_, at.origin));
        const Mask is_dear = is_full && D * length(miss) > request_.eps / 8;
        if (any_lane(is_dear)) {
            Row<D> moved = center_;
            add_multiple(moved, everywhere(1),
                         Lattice<D>(center_, at.frame.transform).move_against(miss));
            const Mask gains = length(at.frame(minus(moved, at.origin))) < length(miss);
            set_where(is_dear && gains, center_, moved);
        }
        miss_ = length(at.frame(minus(center_, at.origin)));
        at.origin = center_;
    }

    // Finds the radii, the axes and the hull's tolerance. Returns the most that |x − c| can be.
    MVEE_LANES Row<D> describe() {
        flat_ = span_.flat;
        scale(flat_, one_where(!is_floored_));
        rank_ = D - dot(flat_, flat_);
        Square<D> maps = transform_;
        MVEE_UNROLL for (int i = 0; i < D; ++i) {  // so steep that they come last
            add_multiple(maps[i], 1e20 * MOST_RADIUS * flat_[i], span_.normals[i]);
        }
        const Axes<D> found(maps);
        decline(!found.is_settled, Reason::unproved);
        axes_ = found.rows;
        Row<D> extent{};
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            radii_[i] = rank_ > 1.0 * i ? found.radii[i] : 0.0;
            const Mask fits = radii_[i] < MOST_RADIUS && radii_[i] > 1 / MOST_RADIUS;
            decline(rank_ > 1.0 * i && !fits, Reason::out_of_range);
            MVEE_UNROLL for (int j = 0; j < D; ++j) {
                extent[j] += radii_[i] * axes_[i][j] * radii_[i] * axes_[i][j];
            }
        }
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            extent[j] = root(extent[j]) * larger(everywhere(1), reach_);
        }
        // A point and the centre may each stray, and a query rounds in its own way.
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Real query = 4 * (D + 2) * UNIT * absolute_dot(span_.equations[j], extent);
            tolerance_[j] = flat_[j] * (3.0 * span_.strays[j] + query + 1e-294);
        }
        const Real across = dot(tolerance_, flat_);
        MVEE_UNROLL for (int j = 0; j < D; ++j) { extent[j] += across; }
        return extent;
    }

    // Returns T (x − c), in twice the precision where the set is `thin`.
    [[nodiscard]] MVEE_LANES Row<D> mapped(const Row<D>& x, const Row<D>& center, Mask thin) const {
        Row<D> y = product(transform_, minus(x, center));
        if (any_lane(thin)) {
            set_where(thin, y, precisely(transform_, x, center));
        }
        return y;
    }

    // Returns the largest distance of a point from the rounded centre.
    [[nodiscard]] MVEE_STEP Real measured(Mask thin) const {
        Real peak{};
        for (int row = points_.first(); row < points_.rows(); row += points_.step()) {
            const Row<D> y = mapped(points_(row), center_, thin);
            peak = larger(peak, dot(y, y));
        }
        return root(points_.largest(peak));
    }

    // Scales the ellipsoid to hold every point, and the ball if it must.
    MVEE_LANES void enclose(Mask thin) {
        // The scan and the miss have up to four shares of noise. Two more cover any other float64
        // evaluation.
        Real growth = reach_ * (1.0 + 6.0 * noise_);
        if (const Mask is_off = thin || D * miss_ > request_.eps / 8; any_lane(is_off)) {
            set_where(is_off, growth, measured(thin) * (1.0 + (thin ? Real{} : 3.0 * noise_)));
        }
        const Real for_ball = request_.least_radius / radii_[D - 1] * (1.0 + 2.0 * noise_);
        set_where(is_floored_, growth, larger(growth, for_ball));
        growth = rank_ > 0.0 ? growth : 1.0;

        // A thin set has no room for that margin. It is measured again after each scaling, which
        // rounds T. The last margin covers the worst such rounding.
        const Square<D> unscaled = transform_;
        const Real least = 1e-3 * noise_ + 8 * (D + 2) * UNIT;
        Real margin = noise_ / (32.0 * (D + 1)) + least;
        for (int turn = 0;; ++turn) {
            set_where(thin, growth, growth * (1.0 + margin));
            MVEE_UNROLL for (int i = 0; i < D; ++i) {
                MVEE_UNROLL for (int j = 0; j < D; ++j) {
                    transform_[i][j] = unscaled[i][j] / growth;
                }
            }
            if (turn == 4 || !any_lane(thin)) {
                break;
            }
            const Real farthest = measured(thin);
            thin = thin && farthest > 1.0 - least;
            set_where(thin, growth, growth * larger(everywhere(1), farthest));
            margin *= turn < 3 ? 2.0 : 8.0;
        }
        scale(radii_, growth);
    }

    // Bounds the gap and the rounding, and returns the size of the support.
    MVEE_LANES Real bound(Mask thin) {
        Moments<D> support;
        Real count{};
        for (int k = 0; k < SLOTS<D>; ++k) {
            if (const Mask has_weight = dual_.weights[k] > 0.0; any_lane(has_weight)) {
                Row<D> y{};
                set_where(has_weight, y, mapped(points_(rows_[k]), center_, thin));
                support.add(dual_.weights[k], y);
                count += one_where(has_weight);
            }
        }
        per_weight_ = 1.0 / support.total;
        support.finish(request_.centered);
        const Real rank = larger(everywhere(1), rank_);
        MVEE_UNROLL for (int j = 0; j < D; ++j) { support.moment(j, j) += flat_[j] / rank; }

        // An ellipsoid that obeys the least radius holds the ends of the ball's axes, so they count
        // as points of the support.
        Lower<D> moment = support.moment;
        const Real share = 1.0 / (support.total + dual_.ball_weight);
        scale(moment, support.total * share);
        for (int i = 0; i < D && any_lane(is_floored_); ++i) {
            add_square(moment, share, mapped(dual_.ball[i], Row<D>{}, thin));
        }
        const Real error = thin ? 1e-3 * noise_ + 4 * (D + 2) * UNIT : 2.0 * noise_;
        gap_ = rank_ > 0.0 ? gap_of(moment, rank, error) : 0.0;
        rounding_ = rank_ > 0.0 ? rounding_of(support, error + noise_, request_.centered) : 1.0;
        return count;
    }

    // Step 5.
    MVEE_STEP void prove() {
        declined_ = Real{};
        decline(points_.size() == 0.0, Reason::too_long);
        if (!request_.omits_missing) {
            decline(span_.n_points < points_.size(), Reason::missing_rows);
        }
        decline(span_.n_points == 0.0, Reason::missing_rows);
        decline(span_.is_in_doubt && !is_floored_, Reason::thin);
        const Row<D> extent = describe();
        noise_ = UNIT * ((D + 2.0) * absolute_reach(transform_, extent) + (D + 4.0));
        const Mask thin = 2 * PLAIN_NOISES * D * noise_ > request_.eps;
        enclose(thin);
        const Real count = bound(thin);

        decline(!(noise_ < MOST_NOISE && absolute_reach(transform_, tolerance_) < MOST_STRAY),
                Reason::thin);
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            const Real farthest = magnitude(center_[j]) + extent[j];
            decline(!(2.0 * farthest < request_.exact_below && farthest < 1e20 * MOST_RADIUS),
                    Reason::out_of_range);
        }
        decline(count > 1.0 * M, Reason::tied);
        // Where the rounding of the centre explains the gap, the staged fit seldom proves more. It
        // gets its chance only for a near miss of a set that is long enough to repay it.
        const Mask is_explained = gap_ <= 0.5 * request_.eps + 2 * D * miss_ && miss_ < MOST_MISS;
        const Mask has_chance = gap_ < 2 * request_.eps && points_.size() > 1000.0;
        const Mask is_limited = is_explained && !has_chance && everywhere(request_.eps) >= PROVABLE;
        decline(!(gap_ <= request_.eps || is_limited) || steps_ > request_.most_steps,
                Reason::unproved);
    }

    // Writes the rows that have weight, ascending and each once, and returns how many they are.
    template <class Id>
    MVEE_LANES int write_support(int lane, Id* rows, double* weights) const {
        for (int k = 0; k < M; ++k) {
            rows[k] = 0;
            weights[k] = 0;
        }
        int count = 0;
        for (int slot = 0; slot < SLOTS<D> && count < M; ++slot) {
            const double weight = lane_of(dual_.weights[slot], lane) * lane_of(per_weight_, lane);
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

    const Reader& points_;
    Request request_;
    Span<D> span_{};
    Mask is_floored_{};
    Row<SLOTS<D>> rows_;
    Dual<D> dual_;
    Row<D> center_;
    Square<D> transform_;
    Row<D> flat_;
    Row<D> tolerance_;
    Row<D> radii_;
    Square<D> axes_;
    Real rank_{};
    Real miss_{};   // how far rounding has moved the centre, in the unit ball
    Real reach_{};  // about how far a point is from it
    Real noise_{};
    Real gap_{};
    Real rounding_{};
    Real rounds_{};
    Real steps_{};
    Real per_weight_{};
    Real declined_{};  // a `Reason`
};

}  // namespace mvee::sets
