// The paper's loop for a small set: solve a few points, scan them all, and take in the farthest.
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

// The loop, and the ellipsoid that it has reached.
template <int D, class Reader>
class Rounds {
public:
    Row<D> origin;  // of the offsets
    Row<D> center{};
    Frame<D> frame{};
    Real peak{};  // the highest score of any point
    Row<SLOTS<D>> rows{};
    Dual<D> dual{};
    Real rounds{};
    Real steps{};

    MVEE_LANES Rounds(const Reader& points, const Request& request, const Span<D>& span)
        : origin(span.origin), points_(points), request_(request), span_(span) {
        Row<D> spacings;
        MVEE_UNROLL for (int j = 0; j < D; ++j) { spacings[j] = spacing(origin[j]); }
        const Mask is_coarse = absolute_reach(span.whitening, spacings) > request.eps / 16;
        allowance_ = (is_coarse ? everywhere(0.05) : 1.0) * request.eps / D;
    }

    // With `is_fixed`, the centre stays at the origin.
    MVEE_STEP void run(Mask open, bool is_floored, bool is_fixed) {
        const Row<D> mean = is_fixed ? Row<D>{} : span_.mean;
        const auto whitening = Frame<D>::about(mean, is_floored ? with_ball() : span_.whitening);
        const Real rank = is_floored ? everywhere(D) : D - dot(span_.flat, span_.flat);
        const double least = LEAST * (request_.eps < LOOSEST ? request_.eps : LOOSEST);
        Leaders<SLOTS<D>> leaders(-1);
        scan(whitening, everywhere(1), Real{}, leaders);
        for (int round = 0; round < MOST_ROUNDS && any_lane(open); ++round) {
            const Slots<D> slots = filled(leaders.rows);
            Solution<D> found;
            if (is_floored) {
                found =
                    FlooredSolver<D>(slots, whitening.transform, request_.least_radius, is_fixed)
                        .solve(open, least);
            } else {
                found = Solver<D>(slots, whitening, span_.flat, is_fixed)
                            .solve(open, least, rank, whitening.transform);
                found.center = mean;
                for (int k = 0; k < slots.count && !is_fixed; ++k) {
                    add_multiple(found.center, found.dual.weights[k],
                                 minus(slots.offsets[k], mean));
                }
            }
            take(open, found, leaders.rows, slots, rank);
            open = is_worth_another_round(open, slots, leaders);
        }
    }

private:
    static constexpr int MOST_ROUNDS = 32;  // noisy surfaces take about ten
    static constexpr double FLOOR = 0.6;    // a point that scores less is not worth a slot
    static constexpr double KEPT = 1e300;   // the key of a point that has weight

    // The solver's `least`, as a share of eps. Clearing such weights must leave most of eps.
    static constexpr double LEAST = 1e-2;
    static constexpr double LOOSEST = 1e-2;  // a larger eps would clear weights that matter

    // Returns a map that whitens the points and the ball of the least radius together.
    [[nodiscard]] MVEE_LANES Square<D> with_ball() const {
        Lower<D> both = span_.covariance;
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            both(j, j) += request_.least_radius * request_.least_radius + 1e-12 * both(j, j);
        }
        return product(whitener(both), identity<D>());
    }

    [[nodiscard]] MVEE_LANES Slots<D> filled(const Row<SLOTS<D>>& leading) const {
        Slots<D> slots;
        slots.count = 0;
        for (int& k = slots.count; k < SLOTS<D> && any_lane(leading[k] >= 0.0); ++k) {
            slots.exists[k] = one_where(leading[k] >= 0.0);
            slots.offsets[k] = Row<D>{};
            set_where(leading[k] >= 0.0, slots.offsets[k], minus(points_(leading[k]), origin));
        }
        return slots;
    }

    MVEE_LANES void take(Mask open, Solution<D>& found, const Row<SLOTS<D>>& leading,
                         const Slots<D>& slots, Real rank) {
        const auto next = Frame<D>::about(found.center, found.transform);
        const Real most = open ? 0.5 * (rank + 1.0) * (rank + 2.0) : 1.0 * SLOTS<D>;
        reduce_support(slots, next, most, found.dual.weights);
        set_where(open, center, found.center);
        set_where(open, frame.transform, next.transform);
        set_where(open, frame.shift, next.shift);
        set_where(open, rows, leading);
        set_where(open, dual.weights, found.dual.weights);
        set_where(open, dual.ball, found.dual.ball);
        set_where(open, dual.ball_weight, found.dual.ball_weight);
        rounds += one_where(open);
        steps += found.steps;
    }

    // Offers every row that scores below `low` or above `high`, and returns the highest score.
    MVEE_STEP Real scan(const Frame<D>& in, Real low, Real high, Leaders<SLOTS<D>>& leaders) const {
        Real highest{};
        for (int row = points_.first(); row < points_.rows(); row += points_.step()) {
            const Row<D> y = in(minus(points_(row), origin));
            const Real score = dot(y, y);
            highest = larger(highest, score);
            const Mask due = score > leaders.keys[SLOTS<D> - 1] && (score < low || score > high);
            if (any_lane(due)) {
                // A slight tilt tells points that tie from copies of one point.
                Real tilt{};
                MVEE_UNROLL for (int j = 0; j < D; ++j) { tilt = 0.3183 * tilt + y[j]; }
                leaders.offer(due ? score + 1e-9 * tilt : -KEPT, everywhere(row));
            }
        }
        points_.pool(leaders);
        return points_.largest(highest);
    }

    // The points that have weight lead the new leaders, and the scan passes over them.
    MVEE_LANES Mask is_worth_another_round(Mask open, const Slots<D>& slots,
                                           Leaders<SLOTS<D>>& leaders) {
        leaders = Leaders<SLOTS<D>>(FLOOR);
        Real low = everywhere(1);
        Real high{};
        Real own_peak{};
        for (int k = 0; k < slots.count; ++k) {
            const Row<D> y = frame(slots.offsets[k]);
            const Real score = slots.exists[k] * dot(y, y);
            const Mask has_weight = open && dual.weights[k] > 0.0;
            own_peak = larger(own_peak, score);
            low = has_weight ? lesser(low, score) : low;
            high = has_weight ? larger(high, score) : high;
            leaders.offer(has_weight ? everywhere(KEPT / (1 + k)) : -KEPT, rows[k]);
        }
        const double doubt = 64 * UNIT;
        set_where(open, peak, scan(frame, low - doubt, open ? high + doubt : KEPT, leaders));
        return open && peak > 1.0 + allowance_ && peak > own_peak * (1 + doubt) &&
               steps < request_.most_steps;
    }

    const Reader& points_;
    const Request& request_;
    const Span<D>& span_;
    Real allowance_;  // of the peak. It costs half of eps, unless rounding the centre needs that
};

}  // namespace mvee::sets
