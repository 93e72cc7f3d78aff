// The few points of a set that a solver works on, and their weights.

namespace mvee::sets {

// The most points of a support.
template <int D>
constexpr int MOST_SUPPORT = pairs(D + 1);

// A support, and room for a round's new points.
template <int D>
constexpr int SLOTS = MOST_SUPPORT<D> + 2 * D;

template <int D>
struct Slots {
    int count;                      // of those that some lane uses
    Row<SLOTS<D>> exists;           // 1 or 0
    Row<SLOTS<D>, Row<D>> offsets;  // zero in an empty slot
};

// A solution. With a least radius r, the ball's axes have weights too: see floored.h.
template <int D>
struct Dual {
    Row<SLOTS<D>> weights;
    Square<D> ball;  // each row is r times an axis, times the root of its weight
    Real ball_weight;
};

template <int D>
struct Solution {
    Dual<D> dual;
    Row<D> center;
    Square<D> transform;
    Real steps;
};

// A null vector of the used points, lifted, by inverse iteration in their Gram matrix.
template <int D>
MVEE_STEP Row<SLOTS<D>> null_vector(const Slots<D>& slots, const Frame<D>& frame,
                                    const Row<SLOTS<D>>& used) {
    constexpr double ridge = 1e-12;
    System<SLOTS<D>> gram;
    gram.size = slots.count;
    Row<SLOTS<D>> null;
    Row<SLOTS<D>, Row<D>> y;
    for (int k = 0; k < slots.count; ++k) {
        y[k] = frame(slots.offsets[k]);
        for (int l = 0; l <= k; ++l) {
            const Real both = used[k] * used[l] * (1.0 + dot(y[k], y[l]));
            gram.matrix[pairs(k) + l] = both * both + (k == l ? ridge : 0.0);
        }
        null[k] = used[k] / (0.618 + k * k % 7 + 0.1 * k);  // in no pattern of a lattice
    }
    gram.factorise();
    for (int turn = 0; turn < 2; ++turn) {
        gram.solve(null);
    }
    return null;
}

// Leaves weight on at most `most` points, and keeps their moments: see
// mvee_gpu/solvers/caratheodory.py.
template <int D>
MVEE_STEP void reduce_support(const Slots<D>& slots, const Frame<D>& frame, Real most,
                              Row<SLOTS<D>>& weights) {
    for (int step = 0; step < SLOTS<D>; ++step) {
        Row<SLOTS<D>> used;
        Real count{};
        for (int k = 0; k < slots.count; ++k) {
            count += used[k] = one_where(weights[k] > 0.0);
        }
        if (!any_lane(count > most)) {
            return;
        }
        Row<SLOTS<D>> null = null_vector(slots, frame, used);
        Real fastest{};
        for (int k = 0; k < slots.count; ++k) {
            null[k] = used[k] > 0.0 ? null[k] / weights[k] : 0.0;
            fastest = magnitude(null[k]) > magnitude(fastest) ? null[k] : fastest;
        }
        for (int k = 0; k < slots.count; ++k) {
            const Real left = 1.0 - null[k] / fastest;
            set_where(count > most, weights[k], left > 1e-9 ? left * weights[k] : 0.0);
        }
    }
}

}  // namespace mvee::sets
