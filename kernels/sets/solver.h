// The least ellipsoid around a few points, by a primal-dual interior-point method.
//
// Points z are lifted to q = (z, 1), in N = D + 1 dimensions. The method minimises −log det H
// subject to qᵀHq ≤ 1, with Mehrotra's corrector. The unknowns h are the lower triangle of H, with
// those off the diagonal doubled. So a constraint is a·h ≤ 1, where a is the lower triangle of qqᵀ.
// Its multiplier is the point's weight, and at the optimum H⁻¹ = Σ weight · a.
//
// In a column that is flat, each point stands for two, at −1 and 1. That changes no weight.

namespace mvee::sets {

template <int D>
class Solver {
public:
    // `whitening` is such that the mean score of all the points is the trace of H, which is at most
    // 1. The first constraint holds it to 2. That keeps the answer bounded where the few points are
    // flat, and never binds once all the points are inside.
    //
    // In a centred fit each point stands for itself and its mirror image.
    MVEE_LANES Solver(const Slots<D>& slots, const Frame<D>& whitening, const Row<D>& flat,
                      bool centered)
        : count_(slots.count + 1) {
        lifted_[0] = {};
        weights_[0] = everywhere(1);
        MVEE_UNROLL for (int i = 0; i < N; ++i) { lifted_[0](i, i) = everywhere(0.5); }
        for (int k = 0; k < slots.count; ++k) {
            const Row<D> z = whitening(slots.offsets[k]);
            Row<N> q;
            MVEE_UNROLL for (int j = 0; j < D; ++j) { q[j] = z[j]; }
            q[D] = everywhere(1);
            Lower<N> a{};
            add_square(a, slots.exists[k], q);
            MVEE_UNROLL for (int j = 0; j < D; ++j) {
                a(D, j) = centered ? Real{} : a(D, j);
                a(j, j) += slots.exists[k] * flat[j];
            }
            lifted_[k + 1] = a;
            weights_[k + 1] = slots.exists[k];
        }
    }

    // Steps until each point has a weight or a slack below `least`, and then clears such weights.
    // The solution's centre is left to the caller. Its weights sum to less than 1 if the first
    // constraint binds.
    MVEE_STEP Solution<D> solve(Mask open, double least, Real rank, const Square<D>& whitening) {
        open_ = open;
        start();
        Solution<D> found{};
        for (int step = 0; step < MOST_STEPS && any_lane(open_); ++step) {
            found.steps += one_where(open_);
            take_step(least);
        }
        for (int k = 0; k < count_; ++k) {
            weights_[k] = weights_[k] > least ? weights_[k] : 0.0;
        }
        const Lower<N> sums = lifted_moment();
        Moments<D> moments;
        moments.total = sums(D, D);
        MVEE_UNROLL for (int j = 0; j < D; ++j) { moments.mean[j] = sums(D, j); }
        MVEE_UNROLL for (int p = 0; p < Lower<D>::ENTRIES; ++p) { moments.moment[p] = sums[p]; }
        moments.finish(false);
        scale(moments.moment, larger(everywhere(1), rank));
        found.transform = product(whitener(moments.moment), whitening);
        for (int k = 1; k < count_; ++k) {
            found.dual.weights[k - 1] = weights_[k] / moments.total;
        }
        return found;
    }

private:
    static constexpr int N = D + 1;
    static constexpr int M = pairs(N);  // the unknowns

    static constexpr int MOST_STEPS = 40;      // four times the usual number
    static constexpr double FIRST_PEAK = 0.8;  // the highest score at the start
    static constexpr double FINEST = 1e-14;    // below this weight · slack, rounding takes over

    // A step stops short of the boundary by a share between these two, and changes H by at most
    // `TRUST`. Bolder steps save half an iteration, but one set in a thousand then goes in circles.
    static constexpr double LEAST_CAUTION = 1e-5;
    static constexpr double MOST_CAUTION = 0.05;
    static constexpr double TRUST = 0.7;

    struct Direction {
        Row<M> h;
        Real speed;  // a step of 1 / speed would take some weight or slack to zero
    };

    [[nodiscard]] MVEE_LANES Lower<N> lifted_moment() const {
        Lower<N> sums{};
        for (int k = 0; k < count_; ++k) {
            add_multiple(sums, weights_[k], lifted_[k]);
        }
        return sums;
    }

    MVEE_LANES static Lower<N> off_diagonal_times(double factor, Lower<N> matrix) {
        MVEE_UNROLL for (int i = 0; i < N; ++i) {
            MVEE_UNROLL for (int j = 0; j < i; ++j) { matrix(i, j) *= factor; }
        }
        return matrix;
    }

    // Starts from the ellipsoid of equal weights, grown to hold the points.
    MVEE_LANES void start() {
        h_ = off_diagonal_times(2, symmetric_inverse(lifted_moment()));
        Real peak{};
        used_ = Real{};
        for (int k = 0; k < count_; ++k) {
            peak = larger(peak, dot(lifted_[k], h_));
            used_ += weights_[k];
        }
        const Real growth = peak / FIRST_PEAK;
        scale(h_, 1.0 / growth);
        for (int k = 0; k < count_; ++k) {
            slacks_[k] = 1.0 - dot(lifted_[k], h_);
            weights_[k] *= growth;
        }
        residual_ = Real{};
    }

    // Returns the Hessian of −log det H, given H⁻¹.
    MVEE_LANES static Lower<M> hessian(const Lower<N>& g) {
        Lower<M> result;
        MVEE_UNROLL for (int i = 0; i < N; ++i) {
            MVEE_UNROLL for (int j = 0; j <= i; ++j) {
                MVEE_UNROLL for (int k = 0; k <= i; ++k) {
                    MVEE_UNROLL for (int l = 0; l <= k; ++l) {
                        result(pairs(i) + j, pairs(k) + l) =
                            0.5 * (g(i, k) * g(j, l) + g(i, l) * g(j, k));
                    }
                }
            }
        }
        return result;
    }

    // Returns the squared length of a change of h, as H measures it. Below 1, H stays definite.
    MVEE_LANES static Real squared_length(const Lower<N>& g, const Row<M>& change) {
        const Lower<N> delta = off_diagonal_times(0.5, {change});
        Row<N, Row<N>> relative{};
        Real sum{};
        MVEE_UNROLL for (int i = 0; i < N; ++i) {
            MVEE_UNROLL for (int j = 0; j < N; ++j) {
                MVEE_UNROLL for (int k = 0; k < N; ++k) { relative[i][j] += g(i, k) * delta(k, j); }
            }
            MVEE_UNROLL for (int j = 0; j <= i; ++j) {
                sum += (j < i ? 2.0 : 1.0) * relative[i][j] * relative[j][i];
            }
        }
        return sum;
    }

    // Solves for the step that takes each weight · slack to `aims_` times its present value. It
    // leaves the changes of both, as shares of their values.
    MVEE_LANES Direction direction(const Lower<M>& system, const Row<M>& right) {
        Direction found{solved(system, right), Real{}};
        for (int k = 0; k < count_; ++k) {
            slack_rates_[k] = -dot(lifted_[k], found.h) * inverses_[k] * weights_[k];
            weight_rates_[k] = aims_[k] - 1.0 - slack_rates_[k];
            found.speed = larger(found.speed, -lesser(slack_rates_[k], weight_rates_[k]));
        }
        return found;
    }

    MVEE_LANES void take_step(double least) {
        const Lower<N> g = symmetric_inverse(off_diagonal_times(0.5, h_));
        Lower<M> system = hessian(g);
        Real total{};
        for (int k = 0; k < count_; ++k) {
            const Real both = weights_[k] * slacks_[k];
            total += both;
            inverses_[k] = both > 0.0 ? 1.0 / both : 0.0;
            aims_[k] = both > 0.0 ? Real{} : 1.0;  // an empty slot stays as it is
            add_square(system, weights_[k] * weights_[k] * inverses_[k], lifted_[k]);
        }
        factor(system);

        // The predictor aims at the optimum. How far it gets decides where the corrector aims.
        const Real reach = 1.0 / larger(everywhere(1), direction(system, g).speed);
        const Real share = total_after(reach) / total;
        const Real aim = larger(share * share * share * total / used_, everywhere(FINEST / 4));
        Row<M> right = g;
        for (int k = 0; k < count_; ++k) {
            aims_[k] += aim * inverses_[k] - reach * weight_rates_[k] * slack_rates_[k];
            add_multiple(right, -aims_[k] * weights_[k], lifted_[k]);
        }
        const Direction found = direction(system, right);

        const Real square = squared_length(g, found.h);
        const Real caution =
            larger(everywhere(LEAST_CAUTION), lesser(everywhere(MOST_CAUTION), total));
        const Real speed = larger(found.speed / (1.0 - caution), root(square) / TRUST);
        const Real step = 1.0 / larger(everywhere(1), speed);
        Real undecided{};
        total = Real{};
        add_multiple(h_, step, found.h);
        for (int k = 0; k < count_; ++k) {
            slacks_[k] *= 1.0 + step * slack_rates_[k];
            weights_[k] *= open_ ? 1.0 + step * weight_rates_[k] : 1.0;
            undecided = larger(undecided, lesser(weights_[k], slacks_[k]));
            total += weights_[k] * slacks_[k];
        }
        residual_ = (1.0 - step) * residual_ + step * step * square;
        open_ = open_ && (undecided > least || residual_ > least) && total > FINEST * used_;
    }

    [[nodiscard]] MVEE_LANES Real total_after(Real step) const {
        Real total{};
        for (int k = 0; k < count_; ++k) {
            total += weights_[k] * slacks_[k] * (1.0 + step * weight_rates_[k]) *
                     (1.0 + step * slack_rates_[k]);
        }
        return total;
    }

    using Column = Row<SLOTS<D> + 1>;

    int count_;
    Mask open_{};
    Real used_{};      // how many constraints a lane has
    Real residual_{};  // about how far H⁻¹ is from Σ weight · a
    Lower<N> h_{};
    Row<SLOTS<D> + 1, Lower<N>> lifted_;
    Column weights_;
    Column slacks_;
    Column inverses_;  // of weight · slack
    Column aims_;
    Column weight_rates_;
    Column slack_rates_;
};

}  // namespace mvee::sets
