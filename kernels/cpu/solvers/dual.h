// The dual problem on an active set. Notation is in mvee_gpu/solvers/dual.py; here the weights w
// always sum to N.
#pragma once

#include <numeric>

#include "base/algebra.h"
#include "base/points.h"

namespace mvee {

inline double sum(const Array<double>& values) {
    return std::accumulate(values.begin(), values.end(), 0.0);
}

inline double largest(const Array<double>& values) {
    constexpr Index step = lanes<double>;
    auto peaks = Vector<double>{} - infinity;
    Index i = 0;
    for (; i + step <= length(values); i += step) {
        const auto next = load<Vector<double>>(&values[i]);
        peaks = next > peaks ? next : peaks;
    }
    double peak = -infinity;
    unrolled<step>([&](Index lane) { peak = std::max(peak, peaks[lane]); });
    return std::accumulate(values.begin() + i, values.end(), peak,
                           [](double a, double b) { return std::max(a, b); });
}

inline void rescale(Array<double>& values, double total) {
    const double factor = total / sum(values);
    for (double& value : values) {
        value *= factor;
    }
}

inline Index count_positive(const Array<double>& values) {
    return std::count_if(values.begin(), values.end(), [](double value) { return value > 0; });
}

// Lists the positions of the positive values, with no branch, which could not be predicted.
inline void list_positive(const Array<double>& values, Array<Index>& positions) {
    positions.resize(values.size());
    Index count = 0;
    for (Index j = 0; j < length(values); ++j) {
        positions[count] = j;
        count += static_cast<Index>(values[j] > 0);
    }
    positions.resize(count);
}

// Zeroes all but the `count` largest values, of which there must be more.
inline void keep_largest(Array<double>& values, Index count) {
    Array<double> ranked = values;
    const auto cut = ranked.begin() + count;
    std::nth_element(ranked.begin(), cut, ranked.end(), std::greater<>());
    std::replace_if(values.begin(), values.end(), [&](double value) { return value <= *cut; }, 0.0);
}

inline Points rows_of(const Matrix& z) {
    return {reinterpret_cast<const char*>(z[0]), z.rows(), z.columns(),
            z.step() * Index{sizeof(double)}, sizeof(double)};
}

// Carathéodory's bound on the support.
constexpr Index support_limit(Index size) { return size * (size + 1) / 2; }

// Calls use(i, strip) for each row of Rᵀ times a tile, where R is upper triangular.
template <class Use>
MVEE_INLINE void whiten(const Matrix& root, const double* tile, Index step, const Use& use) {
    for_each_panel(0, root.rows(), [&](auto height, Index row) {
        const auto values =
            multiply<height()>(root[0] + row, root.step(), tile, step, row + height);
        unrolled<height()>([&](Index i) { use(row + i, values[i]); });
    });
}

// Sets the g of a tile's points.
MVEE_KERNEL inline void leverages(const Matrix& root, const double* tile, Index step, double* g) {
    auto sums = zero_strip<double>();
    whiten(root, tile, step,
           [&](Index /*row*/, const Strip<double>& y) { add_squares<double>(sums, y); });
    store_strip(g, sums);
}

MVEE_KERNEL inline void whiten_into(const Matrix& root, const double* tile, Index step, double* y) {
    whiten(root, tile, step,
           [&](Index row, const Strip<double>& values) { store_strip(y + row * step, values); });
}

// Weights, and what follows from them.
struct Iterate {
    Array<double> w;
    Array<double> g;
    Matrix root;        // upper triangular, with root rootᵀ = M
    double value = 0;   // log det Σ w z zᵀ
    double excess = 0;  // κ − 1

    // Values of the objective that differ by less than this cannot be told apart.
    [[nodiscard]] double rounding() const { return 1e-13 * static_cast<double>(root.rows()); }
};

// Twice the logarithm of the volume of an iterate's ellipsoid, once scaled to hold every point.
inline double log_volume(double value, double excess, Index size) {
    return value + static_cast<double>(size) * std::log1p(excess);
}

class Dual {
public:
    explicit Dual(Team& team) : team_(team) {}

    // Copies the rows of Z that the problem is about.
    void assign(const Points& z) {
        by_row_.reshape(z.count, z.dimension);
        by_column_.reshape(z.dimension, z.count);
        by_column_.clear();
        for (Index first = 0; first < z.count; first += width) {
            const Index last = std::min(first + width, z.count);
            for (Index j = first; j < last; ++j) {
                z.read(j, by_row_[j]);
            }
            for (Index i = 0; i < z.dimension; ++i) {
                for (Index j = first; j < last; ++j) {
                    by_column_[i][j] = by_row_[j][i];
                }
            }
        }
    }

    [[nodiscard]] Index count() const { return by_row_.rows(); }
    [[nodiscard]] Index size() const { return by_row_.columns(); }
    [[nodiscard]] Team& team() const { return team_; }

    // Completes an iterate from its weights. Returns false if their points do not span the space.
    bool evaluate(Iterate& at) {
        if (!factorise(at)) {
            return false;
        }
        at.g.resize(padded(count()));
        for_each_tile([&](Index first) {
            leverages(at.root, by_column_[0] + first, by_column_.step(), &at.g[first]);
        });
        at.g.resize(count());
        at.excess = largest(at.g) - 1;
        return true;
    }

    // Sets just the root and the value.
    bool factorise(Iterate& at) {
        if (size() <= width / 2) {
            sum_narrow_moment(at.w);
        } else {
            sum_moment(at.w);
        }
        if (cholesky(moment_, size(), 0, team_) < size()) {
            return false;
        }
        invert_upper(moment_, at.root, team_);
        at.value = 0;
        for (Index first = 0; first < size(); first += 8) {  // eight factors cannot overflow
            double factors = 1;
            for (Index i = first; i < std::min(first + 8, size()); ++i) {
                factors *= moment_[i][i];
            }
            at.value += 2 * std::log(factors);
        }
        return std::isfinite(at.value);
    }

    // Sets Yᵀ (N, m), whose columns are the points in the frame where M is the identity.
    void whitened(const Iterate& at, Matrix& y) {
        y.reshape(size(), count());
        for_each_tile([&](Index first) {
            whiten_into(at.root, by_column_[0] + first, y.step(), y[0] + first);
        });
    }

private:
    static constexpr Index width = tile_width<double>;
    static constexpr Index max_parts = 8;

    template <class Work>
    void for_each_tile(const Work& work) {
        constexpr Index step = 4 * width;
        const Index cost = count() * support_limit(size());
        team_.share(pieces(count(), step), cost, [&](Index task, Index /*member*/) {
            for (Index first = task * step; first < std::min(count(), (task + 1) * step);
                 first += width) {
                work(first);
            }
        });
    }

    // Rows this short would be mostly padding, so the sums run along the columns.
    void sum_narrow_moment(const Array<double>& w) {
        moment_.reshape(size(), size());
        weighted_.resize(w.size());
        for (Index i = 0; i < size(); ++i) {
            std::transform(w.begin(), w.end(), by_column_[i], weighted_.begin(),
                           std::multiplies<>());
            for (Index k = i; k < size(); ++k) {
                moment_[i][k] = dot(weighted_.data(), by_column_[k], count());
            }
        }
    }

    // The support is cut into parts by its size alone, so that threads do not change the rounding.
    void sum_moment(const Array<double>& w) {
        list_positive(w, support_);
        const Index total = length(support_);
        const Index cost = total * support_limit(size());
        const Index most = cost < 10'000'000 ? max_parts / 2 : max_parts;
        const Index parts = cost < 100'000 ? 1 : most;
        team_.share(parts, cost, [&](Index part, Index /*member*/) {
            const Range rows{total * part / parts, total * (part + 1) / parts};
            sum_part(w, rows, batches_[part], part == 0 ? moment_ : partial_[part]);
        });
        for (Index part = 1; part < parts; ++part) {
            add_multiple(moment_[0], 1, partial_[part][0], size() * moment_.step());
        }
    }

    void sum_part(const Array<double>& w, Range rows, Matrix& batch, Matrix& moment) const {
        constexpr Index batch_rows = 64;
        moment.reshape(size(), size());
        moment.clear();
        for (Index first = rows.first; first < rows.last; first += batch_rows) {
            batch.reshape(std::min(batch_rows, rows.last - first), size());
            for (Index k = 0; k < batch.rows(); ++k) {
                const Index j = support_[first + k];
                const double root = std::sqrt(w[j]);
                for (Index i = 0; i < padded(size()); i += lanes<double>) {
                    store(batch[k] + i, root * load<Vector<double>>(by_row_[j] + i));
                }
            }
            add_gram(moment, batch);
        }
    }

    Team& team_;
    Matrix by_row_;
    Matrix by_column_;
    Matrix moment_;
    Array<double> weighted_;
    Array<Index> support_;
    std::array<Matrix, max_parts> batches_;
    std::array<Matrix, max_parts> partial_;
};

}  // namespace mvee
