// The least ellipsoid around a few points whose radii are all at least r, by an interior-point
// method on the dual of docs/certificate.md. Lengths here are in units of r.
//
// Along each principal axis of the weighted scatter, with eigenvalue λ, the matrix has the entry
// q = min(1 / λ, 1). A barrier μ log(1 − q) rounds off that kink, and gives 1 / q = λ + μ / (1 −
// q). The weights have the same barrier, so that each weight · slack is μ too.

namespace mvee::sets {

template <int D>
class FlooredSolver {
public:
    // `whitening` need only bring the points and the ball to a moderate size.
    MVEE_LANES FlooredSolver(const Slots<D>& slots, const Square<D>& whitening, double radius,
                             bool centered)
        : slots_(slots), whitening_(whitening), radius_(radius), centered_(centered) {}

    // Steps until each point has a weight or a slack below `least`.
    MVEE_STEP Solution<D> solve(Mask open, double least) {
        for (int k = 0; k < slots_.count; ++k) {
            used_ += slots_.exists[k];
        }
        for (int k = 0; k < slots_.count; ++k) {
            weights_[k] = D * slots_.exists[k] / used_;
            slacks_[k] = everywhere(0.5);
        }
        aim_ = 0.5 * D / used_;
        Real steps{};
        for (int step = 0;; ++step) {
            measure();
            const Mask is_decided = (undecided_ < least && aim_ < least) || aim_ <= FINEST;
            open = open && aim_ > 0.0 && (residual_ > least || !is_decided);
            if (step == MOST_STEPS || !any_lane(open)) {
                return solution(least, steps);
            }
            steps += one_where(open);
            take_step(open, step < MOST_STEPS / 3 ? 1 : 2);
        }
    }

private:
    static constexpr int MOST_STEPS = 90;  // six times the usual number
    static constexpr double FINEST = 1e-15;
    static constexpr double TRUST = 0.7;  // the most that a step changes the shape

    // Finds the best shape for the weights, and each point's score in it.
    MVEE_LANES void measure() {
        total_ = Real{};
        center_ = Row<D>{};
        for (int k = 0; k < slots_.count; ++k) {
            total_ += weights_[k];
            add_multiple(center_, weights_[k], slots_.offsets[k]);
        }
        scale(center_, centered_ ? Real{} : 1.0 / total_);
        Lower<D> both;  // the scatter and the ball, whose sum has the same axes and is never flat
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            MVEE_UNROLL for (int j = 0; j <= i; ++j) {
                both(i, j) = radius_ * radius_ * dot(whitening_[i], whitening_[j]);
            }
        }
        for (int k = 0; k < slots_.count; ++k) {
            add_square(both, weights_[k], product(whitening_, minus(slots_.offsets[k], center_)));
        }
        axes_ = Axes<D>(product(whitener(both), whitening_)).rows;
        spreads_ = Row<D>{};
        for (int k = 0; k < slots_.count; ++k) {
            y_[k] = product(axes_, minus(slots_.offsets[k], center_));
            scale(y_[k], slots_.exists[k] / radius_);
            MVEE_UNROLL for (int i = 0; i < D; ++i) {
                spreads_[i] += weights_[k] * y_[k][i] * y_[k][i];
            }
        }
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            const Real below = 1.0 + aim_ - spreads_[i];
            const Real apart = root(below * below + 4.0 * spreads_[i] * aim_);
            const Real q = 2.0 / (spreads_[i] + 1.0 + aim_ + apart);
            // This is 1 − q, with no digits lost.
            const Real room =
                below > 0.0 ? 2.0 * aim_ / (below + apart) : 0.5 * (apart - below) / spreads_[i];
            roots_[i] = root(q);
            stiffness_[i] = q / room;
        }
        residual_ = undecided_ = Real{};
        for (int k = 0; k < slots_.count; ++k) {
            MVEE_UNROLL for (int i = 0; i < D; ++i) { y_[k][i] *= roots_[i]; }
            const Real off = dot(y_[k], y_[k]) - 1.0 + slacks_[k];
            residual_ = larger(residual_, slots_.exists[k] * magnitude(off));
            undecided_ = larger(undecided_, lesser(weights_[k], slacks_[k]));
        }
    }

    // Fills in minus the dual's Hessian, with the barrier's.
    MVEE_LANES void curve(System<SLOTS<D>>& system) const {
        Lower<D> yields;  // 1 for two axes that are wider than the ball, and 0 for two that are not
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            MVEE_UNROLL for (int j = 0; j <= i; ++j) {
                yields(i, j) = (i == j ? 1.0 : 2.0) / (1.0 + aim_ * stiffness_[i] * stiffness_[j]);
            }
        }
        const Real drift = centered_ ? Real{} : 2.0 / total_;
        system.size = slots_.count;
        for (int k = 0; k < slots_.count; ++k) {
            for (int l = 0; l <= k; ++l) {
                Real sum{};
                MVEE_UNROLL for (int i = 0; i < D; ++i) {
                    Real row = drift;
                    MVEE_UNROLL for (int j = 0; j <= i; ++j) {
                        row += yields(i, j) * y_[k][j] * y_[l][j];
                    }
                    sum += row * y_[k][i] * y_[l][i];
                }
                system.matrix[pairs(k) + l] = sum;
            }
            system.matrix[pairs(k) + k] += slacks_[k] * per_weight(k) + 1e-14;
        }
    }

    [[nodiscard]] MVEE_LANES Real per_weight(int k) const {
        return slots_.exists[k] > 0.0 ? 1.0 / weights_[k] : 0.0;
    }

    // Late steps are damped, since whole ones must have been going in circles.
    MVEE_LANES void take_step(Mask open, double damping) {
        System<SLOTS<D>> system;
        curve(system);
        system.factorise();
        Row<SLOTS<D>> moves;
        Row<SLOTS<D>> turns;
        for (int k = 0; k < slots_.count; ++k) {
            moves[k] = slots_.exists[k] * (dot(y_[k], y_[k]) - 1.0) + aim_ * per_weight(k);
        }
        system.solve(moves);
        Lower<D> change{};
        Real speed{};
        Real slack_speed{};
        for (int k = 0; k < slots_.count; ++k) {
            turns[k] = (aim_ - slacks_[k] * (weights_[k] + moves[k])) * per_weight(k);
            add_square(change, moves[k], y_[k]);
            speed = larger(speed, -moves[k] * per_weight(k));
            slack_speed = larger(slack_speed, -turns[k] / slacks_[k]);
        }
        const Real reach = 1.0 - larger(everywhere(1e-3), lesser(everywhere(0.05), aim_ * used_));
        speed = larger(speed / reach, length(change) / TRUST);
        const Real step = 1.0 / larger(everywhere(damping), speed);
        const Real slack_step = 1.0 / larger(everywhere(1), slack_speed / reach);
        Real sum{};
        for (int k = 0; k < slots_.count; ++k) {
            set_where(open, weights_[k], weights_[k] + step * moves[k]);
            set_where(open, slacks_[k], slacks_[k] + slack_step * turns[k]);
            sum += weights_[k] * slacks_[k];
        }
        // Near the kink, a barrier that falls before the scores have settled sends steps in
        // circles.
        const Real share = lesser(step, slack_step) > 0.9 ? everywhere(0.1) : 0.5;
        const Real held = lesser(aim_, 0.1 * residual_ * residual_);
        set_where(open, aim_, larger(larger(share * sum / used_, held), everywhere(FINEST)));
    }

    // If the ball holds all the points, all the weights vanish. Then the heavier ones stay.
    [[nodiscard]] MVEE_LANES Solution<D> solution(double least, Real steps) const {
        Solution<D> found{{{}, axes_, Real{}}, center_, {}, steps};
        Lower<D> shape{};  // whitened, so that the map comes out triangular, as a plain fit's does
        const Real cut = total_ < 0.5 ? 0.999 * total_ / used_ : least;
        for (int k = 0; k < slots_.count; ++k) {
            found.dual.weights[k] = weights_[k] > cut ? weights_[k] : 0.0;
        }
        MVEE_UNROLL for (int i = 0; i < D; ++i) {
            const Real weight = larger(Real{}, 1.0 - spreads_[i]);
            found.dual.ball_weight += weight;
            scale(found.dual.ball[i], (1 - 16 * UNIT) * radius_ * root(weight));
            const Real length = radius_ / roots_[i];
            add_square(shape, length * length, product(whitening_, axes_[i]));
        }
        found.transform = product(whitener(shape), whitening_);
        return found;
    }

    const Slots<D>& slots_;
    const Square<D>& whitening_;
    double radius_;
    bool centered_;
    Real used_{};
    Real aim_{};  // μ
    Real total_{};
    Real residual_{};
    Real undecided_{};
    Row<D> center_{};
    Square<D> axes_{};
    Row<D> spreads_{};    // λ
    Row<D> roots_{};      // of q
    Row<D> stiffness_{};  // q / (1 − q)
    Row<SLOTS<D>> weights_;
    Row<SLOTS<D>> slacks_;
    Row<SLOTS<D>, Row<D>> y_;  // the points, where the shape is the unit ball
};

}  // namespace mvee::sets
