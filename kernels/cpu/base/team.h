// Threads that share the loops of one call. None outlives it, so a fork finds no pool to inherit.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <system_error>
#include <thread>
#include <vector>

#include "base/memory.h"

namespace mvee {

class Team {
public:
    explicit Team(Index size) : size_(size) {}
    Team(const Team&) = delete;
    Team& operator=(const Team&) = delete;

    ~Team() {
        dismissed_ = true;
        for (std::thread& helper : helpers_) {
            helper.join();
        }
    }

    [[nodiscard]] Index size() const { return size_; }

    // Calls work(task, member) for each task below `count`. Member 0 is the calling thread, and
    // `cost` is the whole loop's, in multiplications. No result may depend on who ran a task.
    template <class Work>
    void share(Index count, Index cost, const Work& work) {
        const bool repays = size_ > 1 && count > 1 && cost >= cost_of_sharing;
        shareable_ += repays ? cost : 0;
        if (repays && shareable_ >= cost_of_starting * size_) {
            run(count, std::cref(work));
            return;
        }
        for (Index task = 0; task < count; ++task) {
            work(task, 0);
        }
    }

private:
    static constexpr Index cost_of_sharing = 100'000;
    static constexpr Index cost_of_starting = 2'000'000;
    static constexpr int spins_before_sleep = 2000;

    void run(Index count, std::function<void(Index, Index)> work) {
        work_ = std::move(work);
        count_ = count;
        next_ = 0;
        hire(std::min(size_, count) - 1);
        open_ = true;
        drain(0);
        open_ = false;
        wait_until([&] { return busy_ == 0; });
        if (failed_) {
            std::rethrow_exception(failure_);
        }
    }

    void hire(Index wanted) {
        try {
            for (auto member = static_cast<Index>(helpers_.size()) + 1; member <= wanted;
                 ++member) {
                helpers_.emplace_back([this, member] { serve(member); });
            }
        } catch (const std::system_error&) {
            size_ = static_cast<Index>(helpers_.size()) + 1;  // the system has no more threads
        }
    }

    void serve(Index member) {
        // A thread's own storage is allocated at its first use, and a failure there aborts. So it
        // is claimed now, and not by the exception that reports a lack of memory.
        [[maybe_unused]] const volatile int claimed = std::uncaught_exceptions();
        [[maybe_unused]] const void* const volatile none = Recycler::take(0);
        while (!dismissed_) {
            wait_until([&] { return dismissed_ || open_; });
            ++busy_;
            if (open_) {  // the caller cannot leave, or start another loop, while one is busy
                drain(member);
                open_ = false;
            }
            --busy_;
        }
    }

    void drain(Index member) {
        try {
            for (Index task = next_++; task < count_ && !failed_; task = next_++) {
                work_(task, member);
            }
        } catch (...) {
            if (!failed_.exchange(true)) {
                failure_ = std::current_exception();
            }
        }
    }

    // A solver's loops follow each other within microseconds, too soon to sleep in between.
    template <class Condition>
    static void wait_until(const Condition& holds) {
        for (int spins = 0; !holds(); spins = std::min(spins + 1, spins_before_sleep)) {
            if (spins < spins_before_sleep) {
                std::this_thread::yield();
            } else {
                std::this_thread::sleep_for(std::chrono::microseconds(50));
            }
        }
    }

    Index size_;
    Index shareable_ = 0;
    Index count_ = 0;
    std::function<void(Index, Index)> work_;
    std::exception_ptr failure_;
    std::atomic<Index> next_{0};
    std::atomic<Index> busy_{0};
    std::atomic<bool> open_{false};
    std::atomic<bool> failed_{false};
    std::atomic<bool> dismissed_{false};
    std::vector<std::thread> helpers_;
};

}  // namespace mvee
