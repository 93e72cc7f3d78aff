// Choosing the float64 point that is nearest to a centre, as its ellipsoid measures.
//
// Far from the origin, plain rounding can move the centre of a thin slab across it by far more than
// eps. But the numbers of float64 form a lattice, and some steps along the slab there is a point
// much nearer to its middle. The method of Lenstra, Lenstra and Lovász finds short steps in that
// lattice, and Babai's then walks to the point.

namespace mvee::sets {

template <int D>
class Lattice {
public:
    MVEE_LANES Lattice(const Row<D>& center, const Square<D>& transform) : transform_(transform) {
        MVEE_UNROLL for (int j = 0; j < D; ++j) {
            Real steepest{};
            MVEE_UNROLL for (int i = 0; i < D; ++i) {
                steepest = larger(steepest, magnitude(transform[i][j]));
            }
            steps_[j][j] = spacing(larger(magnitude(center[j]), FINEST / UNIT / steepest));
        }
        // Lanes that are done go on with the others, and no longer change.
        for (int sweep = 0; sweep < MOST_SWEEPS && any_lane(exchanged()); ++sweep) {
        }
    }

    // Returns a move that takes away most of a miss, which is given in the unit ball.
    [[nodiscard]] MVEE_LANES Row<D> move_against(const Row<D>& miss) const {
        return against(miss, D);
    }

private:
    static constexpr int MOST_SWEEPS = 100;
    static constexpr double FINEST = 1e-12;  // no shorter step is of use

    // The same with only the first `count` steps.
    [[nodiscard]] MVEE_STEP Row<D> against(Row<D> miss, int count) const {
        Row<D> move{};
        for (int k = count - 1; k >= 0; --k) {
            const Real times = nearest_whole(dot(miss, apart_[k]) / dot(apart_[k], apart_[k]));
            add_multiple(move, -times, steps_[k]);
            add_multiple(miss, -times, product(transform_, steps_[k]));
        }
        return move;
    }

    // Shortens each step by those before it, and exchanges the first two that are out of order.
    MVEE_LANES Mask exchanged() {
        for (int i = 0; i < D; ++i) {
            add_multiple(steps_[i], everywhere(1), against(product(transform_, steps_[i]), i));
            apart_[i] = product(transform_, steps_[i]);
            for (int k = 0; k < i; ++k) {
                const Real along = dot(apart_[i], apart_[k]) / dot(apart_[k], apart_[k]);
                add_multiple(apart_[i], -along, apart_[k]);
            }
        }
        Mask done{};
        for (int i = 1; i < D; ++i) {
            const Mask due = dot(apart_[i], apart_[i]) < 0.6 * dot(apart_[i - 1], apart_[i - 1]);
            exchange_where(due && !done, steps_[i - 1], steps_[i]);
            done = done || due;
        }
        return done;
    }

    MVEE_LANES static Real nearest_whole(Real value) { return (value + 0x1.8p52) - 0x1.8p52; }

    const Square<D>& transform_;
    Square<D> steps_{};
    Square<D> apart_{};  // the part of each mapped step that is at right angles to those before
};

}  // namespace mvee::sets
