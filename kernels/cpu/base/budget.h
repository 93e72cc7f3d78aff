// The limits on a solver's work, and the pulse by which Ctrl-C and progress reach a kernel.
#pragma once

#include <chrono>
#include <functional>
#include <utility>

#include "base/simd.h"

namespace mvee {

inline double now() {
    const auto elapsed = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double>(elapsed).count();
}

// Reports a count to the interpreter, at most 20 times a second. Only the calling thread may use
// it. The report may throw.
class Pulse {
public:
    Pulse() = default;
    explicit Pulse(std::function<void(Index)> report) : report_(std::move(report)) {}

    void operator()(Index count) {
        if (report_ && now() - last_ > 0.05) {
            report_(count);
            last_ = now();
        }
    }

private:
    std::function<void(Index)> report_;
    double last_ = now();
};

struct Limits {
    double iterations;
    double seconds;
};

class Budget {
public:
    Budget(Limits limits, Pulse& pulse) : limits_(limits), pulse_(pulse) {}

    [[nodiscard]] Index iterations() const { return iterations_; }
    [[nodiscard]] double seconds() const { return now() - started_; }

    [[nodiscard]] bool out_of_time() const {
        return limits_.seconds < infinity && seconds() >= limits_.seconds;
    }

    [[nodiscard]] bool exhausted() const {
        return static_cast<double>(iterations_) >= limits_.iterations || out_of_time();
    }

    // Counts one iteration, or returns false if none is left.
    bool step() {
        if (exhausted()) {
            return false;
        }
        pulse_(++iterations_);
        return true;
    }

    // For the inside of a long iteration: returns false if it should be cut short.
    bool carry_on() {
        pulse_(iterations_);
        return !out_of_time();
    }

private:
    Limits limits_;
    Pulse& pulse_;
    Index iterations_ = 0;
    double started_ = now();
};

}  // namespace mvee
