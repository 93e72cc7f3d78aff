// A local optimum of the choice of points: see mvee_gpu/applications/trimmed/swaps.py.
#pragma once

#include <map>
#include <optional>

#include "solvers/working_sets.h"

namespace mvee {

using Flags = Array<std::int64_t>;

struct Choice {
    Flags kept;
    Iterate fit;  // its weights are all zero if the points kept do not span the space
};

class Swaps {
public:
    struct Goal {
        Flags copies;
        Index need;
        Index solves;
        double slack;
    };

    Swaps(const Points& z, Goal goal, Team& team, Budget& budget)
        : z_(z),
          size_(static_cast<double>(z.dimension)),
          goal_(std::move(goal)),
          all_(team),
          solver_(team, budget) {
        all_.assign(z);
    }

    // Improves each of several choices. Their paths often meet, so no set is solved twice.
    std::vector<Choice> run(const std::vector<Flags>& starts) {
        remembers_ = starts.size() > 1;
        std::vector<Choice> ends;
        const Index solves = goal_.solves;
        for (const Flags& kept : starts) {
            goal_.solves = solves;
            try {
                ends.push_back(improved(kept));
            } catch (const Declined&) {
                if (!remembers_) {
                    throw;
                }
                ends.push_back(unsolved(kept));
            }
        }
        return ends;
    }

private:
    static constexpr Index tries = 4;
    static constexpr Index extra_solves = 200;

    static Choice unsolved(const Flags& kept) {
        Choice choice{kept, {}};
        choice.fit.w.resize(kept.size());
        choice.fit.value = -infinity;
        return choice;
    }

    Choice improved(const Flags& kept) {
        Choice at = filled(solved(kept, Array<double>(kept.begin(), kept.end())));
        Flags failed(kept.size());
        bool changed = false;
        while (count_positive(at.fit.w) > 0 &&
               goal_.solves > (spare(at.kept) > 0 ? -extra_solves : 0)) {
            const Array<Index> dropped = next_to_drop(at, failed);
            if (dropped.empty()) {
                if (!changed) {
                    break;
                }
                failed.assign(failed.size(), 0);
                changed = false;
            } else if (std::optional<Choice> next = moved(at, dropped)) {
                at = std::move(*next);
                changed = true;
            } else {
                failed[dropped[0]] = 1;
            }
        }
        return at;
    }

    // Returns the rows that pass a test, by ascending key and then by row.
    template <class Test, class Key>
    [[nodiscard]] Array<Index> sorted_rows(const Test& passes, const Key& key) const {
        Array<Index> rows;
        for (Index j = 0; j < z_.count; ++j) {
            if (passes(j)) {
                rows.push_back(j);
            }
        }
        std::sort(rows.begin(), rows.end(),
                  [&](Index a, Index b) { return std::pair(key(a), a) < std::pair(key(b), b); });
        return rows;
    }

    // Returns how many of the leading rows have at most `most` copies in all.
    [[nodiscard]] Index leading(const Array<Index>& rows, Index most) const {
        Index count = 0;
        for (; count < length(rows) && goal_.copies[rows[count]] <= most; ++count) {
            most -= goal_.copies[rows[count]];
        }
        return count;
    }

    [[nodiscard]] Array<Index> next_to_drop(const Choice& at, const Flags& failed) const {
        Array<Index> rows =
            sorted_rows([&](Index j) { return at.fit.w[j] > 0 && failed[j] == 0; },
                        [&](Index j) { return -std::floor(1e5 * at.fit.w[j] / size_ + 0.37); });
        const Index count = std::min(leading(rows, spare(at.kept)), length(rows) / 4);
        rows.resize(std::min(length(rows), std::max<Index>(count, 1)));
        return rows;
    }

    std::optional<Choice> moved(const Choice& at, const Array<Index>& dropped) {
        Flags kept = at.kept;
        Array<double> u = at.fit.w;
        for (const Index j : dropped) {
            kept[j] = 0;
            u[j] = 0;
        }
        const bool affordable = spare(kept) >= 0;
        if (!(reach(u, dropped) < 1e4)) {
            u.assign(kept.begin(), kept.end());
            if (!(reach(u, dropped) < 1e8)) {
                return affordable ? std::optional(unsolved(kept)) : std::nullopt;
            }
        }
        const Choice less = solved(kept, u);
        const double bar = at.fit.value - size_ * goal_.slack;
        if (!(less.fit.value < bar)) {  // other points tie with it
            return affordable ? std::optional(less) : std::nullopt;
        }
        return refilled(filled(less), dropped, bar);
    }

    // Takes in points from outside as needed, if the objective can stay below `bar`.
    std::optional<Choice> refilled(const Choice& less, const Array<Index>& dropped, double bar) {
        if (spare(less.kept) >= 0) {
            return less;
        }
        const auto is_candidate = [&](Index j) {
            return less.kept[j] == 0 && std::count(dropped.begin(), dropped.end(), j) == 0 &&
                   less.fit.g[j] < 1e100;
        };
        Array<Index> outside = sorted_rows(
            [&](Index j) {
                return is_candidate(j) && less.fit.value + least_gain(less.fit.g[j]) < bar;
            },
            [&](Index j) { return less.fit.g[j]; });
        const Index first = leading(outside, -spare(less.kept) - 1);
        for (Index last = first; last < std::min(first + tries, length(outside)); ++last) {
            Flags kept = less.kept;
            std::for_each(outside.begin(), outside.begin() + first, [&](Index j) { kept[j] = 1; });
            kept[outside[last]] = 1;
            if (spare(kept) >= 0) {
                if (Choice more = solved(kept, less.fit.w); more.fit.value < bar) {
                    return filled(std::move(more));
                }
            }
        }
        return std::nullopt;
    }

    double reach(const Array<double>& u, const Array<Index>& rows) {
        Iterate at;
        at.w = u;
        rescale(at.w, size_);
        if (count_positive(u) == 0 || !all_.evaluate(at)) {
            return infinity;
        }
        const auto nearer = [&](Index a, Index b) { return at.g[a] < at.g[b]; };
        return at.g[*std::max_element(rows.begin(), rows.end(), nearer)];
    }

    [[nodiscard]] double least_gain(double g) const {
        const double rest = size_ - 1;
        return std::log(g) + (rest > 0 ? rest * std::log(rest * g / (size_ * g - 1)) : 0);
    }

    Choice solved(const Flags& kept, const Array<double>& start) {
        --goal_.solves;
        if (const auto known = known_.find(kept); known != known_.end()) {
            return known->second;
        }
        Flags rows;
        Array<double> u;
        for (Index j = 0; j < z_.count; ++j) {
            if (kept[j] != 0) {
                rows.push_back(j);
                u.push_back(start[j]);
            }
        }
        Matrix chosen(length(rows), z_.dimension);
        for (Index k = 0; k < length(rows); ++k) {
            z_.read(rows[k], chosen[k]);
        }
        rescale(u, 1);
        Array<double> kappas;
        solver_.solve(rows_of(chosen), u, goal_.slack / 10, length(rows), kappas);
        Choice choice = unsolved(kept);
        for (Index k = 0; k < length(rows); ++k) {
            choice.fit.w[rows[k]] = size_ * u[k];
        }
        if (!all_.evaluate(choice.fit)) {
            throw Declined();
        }
        if (remembers_) {
            known_.emplace(kept, choice);
        }
        return choice;
    }

    [[nodiscard]] Choice filled(Choice choice) const {
        for (Index j = 0; j < z_.count; ++j) {
            choice.kept[j] |= static_cast<std::int64_t>(choice.fit.g[j] <= 1 + goal_.slack);
        }
        return choice;
    }

    [[nodiscard]] Index spare(const Flags& kept) const {
        return std::inner_product(kept.begin(), kept.end(), goal_.copies.begin(), -goal_.need);
    }

    const Points& z_;
    double size_;
    Goal goal_;
    Dual all_;
    WorkingSets solver_;
    bool remembers_ = false;
    std::map<Flags, Choice> known_;
};

}  // namespace mvee
