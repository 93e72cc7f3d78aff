// Roots of the secular equation, a vector of problems at a time: see mvee_gpu/geometry/secular.py.
#pragma once

#include <cmath>

#include "base/memory.h"

namespace mvee {

// Solves one vector of problems. `p` and `delta` hold a vector for each of `dimension` terms.
MVEE_KERNEL inline Vector<double> secular_root(const double* p, const double* delta,
                                               Index dimension) {
    using Values = Vector<double>;
    constexpr int max_steps = 200;
    const auto term = [](const double* values, Index i) {
        return load<Values>(values + i * lanes<double>);
    };
    Values root = Values{} + 1e-300;
    for (Index i = 0; i < dimension; ++i) {
        const Values least = (term(p, i) < 0 ? -term(p, i) : term(p, i)) - term(delta, i);
        root = least > root ? least : root;
    }
    for (int step = 0; step < max_steps; ++step) {
        Values square{};
        Values slope{};
        for (Index i = 0; i < dimension; ++i) {
            const Values inverse = 1 / (term(delta, i) + root);
            const Values v = term(p, i) * inverse;
            square += v * v;
            slope += v * v * inverse;
        }
        Values size;
        unrolled<lanes<double>>([&](Index lane) { size[lane] = std::sqrt(square[lane]); });
        const auto open = size > 1 + 4e-16 * static_cast<double>(dimension);
        root = open ? root + (size - 1) * square / slope : root;
        bool any = false;
        unrolled<lanes<double>>([&](Index lane) { any = any || open[lane] != 0; });
        if (!any) {
            break;
        }
    }
    return root;
}

// `p` is (d, m), and `delta` is (d, m) or (d, 1), both in C order.
inline Array<double> secular_roots(const double* p, const double* delta, bool shared,
                                   Index dimension, Index count) {
    constexpr Index width = lanes<double>;
    Array<double> roots(padded(count));
    Array<double> terms(2 * dimension * width);
    double* deltas = &terms[dimension * width];
    for (Index first = 0; first < count; first += width) {
        for (Index i = 0; i < dimension; ++i) {
            unrolled<width>([&](Index lane) {
                const Index at = i * count + std::min(first + lane, count - 1);
                terms[i * width + lane] = p[at];
                deltas[i * width + lane] = delta[shared ? i : at];
            });
        }
        store(&roots[first], secular_root(terms.data(), deltas, dimension));
    }
    roots.resize(count);
    return roots;
}

}  // namespace mvee
