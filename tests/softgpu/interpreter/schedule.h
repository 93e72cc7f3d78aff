// The order in which a warp's lanes run.
//
// Lanes that branch apart follow separate paths. The path that is earliest in the program runs
// first, so that it catches up with the others and joins them again.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "warp.h"

namespace softgpu {

class Scheduler {
public:
    Scheduler(std::span<const Instruction> code, const Warp& warp, std::uint32_t& position)
        : code_(code), warp_(warp), position_(&position) {}

    [[nodiscard]] Register* registers() const { return warp_.registers; }

    // The instructions that the warp has issued since its start.
    [[nodiscard]] Bits steps() const { return steps_; }

    void start(Bits threads) {
        const Bits count = std::min<Bits>(warp_size, threads - warp_.first_thread);
        alive_ = static_cast<Lanes>((Bits{1} << count) - 1);
        steps_ = 0;
        paths_.assign(1, {.next = 0, .lanes = alive_});
    }

    // Runs until every lane has left or is at a barrier, and adds those at a barrier to `votes`.
    void run(Votes& votes) {
        polls_ = 0;
        while (true) {
            join_paths();
            const auto ready = std::ranges::find(paths_, State::ready, &Path::state);
            if (ready == paths_.end()) {
                break;
            }
            const Path path = *ready;
            const auto later = paths_.erase(ready);
            follow(path, later == paths_.end() ? nowhere : later->next);
        }
        for (const Path& path : paths_) {
            *position_ = path.next;
            if (path.state == State::waiting) {
                throw Fault(Status::failed, "a shuffle or a vote waits for lanes that never come");
            }
            votes.arrived += std::popcount(path.lanes);
            votes.agreed += std::popcount(path.lanes & warp_.where(code_[path.next].last()));
        }
    }

    // Lets the lanes through their barrier.
    void release(Votes votes) {
        warp_.votes = votes;
        for (Path& path : paths_) {
            warp_.active = path.lanes;
            execute(code_[path.next]);
            path = {.next = path.next + 1, .lanes = path.lanes};
        }
    }

private:
    static constexpr std::uint32_t nowhere = std::numeric_limits<std::uint32_t>::max();

    static constexpr int most_polls = 10'000;  // between two barriers

    // A path waits at a shuffle or a vote for the other members, and is held at a barrier.
    enum class State : std::uint8_t { ready, waiting, held };

    struct Path {
        std::uint32_t next;
        Lanes lanes;
        State state = State::ready;
    };

    void join_paths() {
        std::erase_if(paths_, [](const Path& path) { return path.lanes == 0; });
        std::ranges::sort(paths_, {}, &Path::next);
        for (std::size_t k = paths_.size(); k-- > 1;) {
            if (paths_[k - 1].next == paths_[k].next) {
                paths_[k - 1] = {.next = paths_[k].next,
                                 .lanes = paths_[k - 1].lanes | paths_[k].lanes};
                paths_.erase(paths_.begin() + static_cast<std::ptrdiff_t>(k));
            }
        }
    }

    // Runs a path until it splits, stops, or reaches the instruction `meeting`.
    void follow(Path path, std::uint32_t meeting) {
        while (path.next < meeting) {
            *position_ = path.next;
            ++steps_;
            const Instruction& step = code_[path.next];
            warp_.active = path.lanes;
            if (step.guard != 0) {
                warp_.active &= step.negated ? ~warp_.where(step.guard) : warp_.where(step.guard);
            }
            if (warp_.active == 0) {
                ++path.next;
            } else if (step.flow == Flow::onward || has_all_members(step)) {
                execute(step);
                ++path.next;
            } else if (step.flow == Flow::branch && warp_.active == path.lanes) {
                path.next = step.operands[0];
            } else {
                divert(step, path.next);
                path = {.next = path.next + 1, .lanes = path.lanes & ~warp_.active};
                break;
            }
        }
        paths_.push_back(path);
    }

    [[nodiscard]] bool has_all_members(const Instruction& step) const {
        return step.flow == Flow::collective &&
               (warp_.registers[step.last()][std::countr_zero(warp_.active)] & alive_ &
                ~warp_.active) == 0;
    }

    // Takes the active lanes off the path that they were on.
    void divert(const Instruction& step, std::uint32_t position) {
        if (step.flow == Flow::branch) {
            paths_.push_back({.next = step.operands[0], .lanes = warp_.active});
        } else if (step.flow == Flow::exit) {
            alive_ &= ~warp_.active;
            for (Path& path : paths_) {
                path.state = State::ready;  // it may have been waiting for these
            }
        } else {
            const State state = step.flow == Flow::barrier ? State::held : State::waiting;
            paths_.push_back({.next = position, .lanes = warp_.active, .state = state});
        }
    }

    void execute(const Instruction& step) {
        if (step.polls && ++polls_ > most_polls) {
            throw Fault(Status::failed, "a wait for another block, and blocks run one at a time");
        }
        if (step.rounding == FE_TONEAREST) {
            step.run(warp_, step);
        } else {
            std::fesetround(step.rounding);
            step.run(warp_, step);
            std::fesetround(FE_TONEAREST);
        }
    }

    std::span<const Instruction> code_;
    Warp warp_;
    std::uint32_t* position_;  // of the latest instruction, for the report of a fault
    Lanes alive_ = 0;
    int polls_ = 0;
    Bits steps_ = 0;
    std::vector<Path> paths_;
};

}  // namespace softgpu
