// What an instruction works on: the registers of a warp, and checked access to memory.
#pragma once

#include <array>
#include <bit>
#include <cfenv>
#include <cstddef>
#include <cstdint>
#include <span>
#include <stdexcept>
#include <string>

namespace softgpu {

constexpr int warp_size = 32;

// One bit for each lane of a warp.
using Lanes = std::uint32_t;
constexpr Lanes all_lanes = ~Lanes{0};

// Every register has 64 bits in each lane. Narrower values lie in the low bits.
using Bits = std::uint64_t;
using Register = std::array<Bits, warp_size>;

// CUDA's own error codes.
enum class Status : std::uint16_t { illegal_address = 700, misaligned = 716, failed = 719 };

struct Fault : std::runtime_error {
    Fault(Status code, const std::string& what) : std::runtime_error(what), status(code) {}
    Status status;
};

// A generic address carries its space in the bits from `space_shift` up.
enum class Space : std::uint8_t { global, shared, local, param, generic };
constexpr int space_shift = 60;

struct Range {
    Bits start;
    Bits size;

    [[nodiscard]] bool holds(Bits address, Bits bytes) const {
        return address >= start && address - start + bytes <= size;
    }
};

// The memory that one block of threads can reach.
class Memory {
public:
    Memory(std::span<const Range> global, std::span<std::byte> shared, std::span<std::byte> local,
           Bits threads, std::span<std::byte> parameters)
        : global_(global),
          shared_(shared),
          local_(local),
          parameters_(parameters),
          local_each_(local.size() / threads) {}

    std::byte* at(Space space, Bits address, Bits bytes, Bits thread) {
        if (space == Space::generic) {
            space = static_cast<Space>(address >> space_shift);
            address &= (Bits{1} << space_shift) - 1;
        }
        if ((address & (bytes - 1)) != 0) {
            fail(Status::misaligned, "a misaligned address");
        }
        switch (space) {
            case Space::shared:
                return within(shared_, address, bytes);
            case Space::local:
                return within(local_.subspan(thread * local_each_, local_each_), address, bytes);
            case Space::param:
                return within(parameters_, address, bytes);
            default:
                if (!recent_.holds(address, bytes)) {
                    find(address, bytes);
                }
                return std::bit_cast<std::byte*>(address);
        }
    }

private:
    [[noreturn, gnu::noinline]] static void fail(Status status, const char* what) {
        throw Fault(status, what);
    }

    // Addresses in these spaces have 32 bits.
    static std::byte* within(std::span<std::byte> space, std::uint32_t address, Bits bytes) {
        if (address + bytes > space.size()) {
            fail(Status::illegal_address, "out of bounds in shared or local memory");
        }
        return &space[address];
    }

    [[gnu::noinline]] void find(Bits address, Bits bytes) {
        for (const Range& range : global_) {
            if (range.holds(address, bytes)) {
                recent_ = range;
                return;
            }
        }
        fail(Status::illegal_address, "out of bounds in device memory");
    }

    std::span<const Range> global_;
    std::span<std::byte> shared_;
    std::span<std::byte> local_;
    std::span<std::byte> parameters_;
    Bits local_each_;
    Range recent_{};
};

// How many threads came to a block's last barrier, and how many brought a true predicate.
struct Votes {
    int arrived = 0;
    int agreed = 0;
};

struct Warp {
    Register* registers;
    Memory* memory;
    Bits first_thread;
    Lanes active = 0;
    Votes votes{};

    template <class Work>
    void for_each_lane(const Work& work) const {
        if (active == all_lanes) {
#pragma GCC ivdep
            for (int lane = 0; lane < warp_size; ++lane) {
                work(lane);
            }
        } else {
            for (Lanes left = active; left != 0; left &= left - 1) {
                work(std::countr_zero(left));
            }
        }
    }

    // Returns the lanes in which a predicate is true.
    [[nodiscard]] Lanes where(std::uint32_t predicate) const {
        Lanes found = 0;
        for (int lane = 0; lane < warp_size; ++lane) {
            found |= static_cast<Lanes>(registers[predicate][lane] & 1) << lane;
        }
        return found;
    }
};

// What the scheduler must do about an instruction.
enum class Flow : std::uint8_t { onward, collective, branch, barrier, exit };

struct Instruction;
using Handler = void (*)(Warp&, const Instruction&);

// Register 0 takes unwanted results, and as a guard it means that there is none.
struct Instruction {
    Handler run = nullptr;
    std::array<std::uint32_t, 8> operands{};  // registers, results first; or a branch's target
    std::uint32_t count = 0;
    std::uint32_t guard = 0;
    bool negated = false;
    bool polls = false;  // a volatile load from device memory
    Flow flow = Flow::onward;
    Space space = Space::generic;
    int rounding = FE_TONEAREST;
    float flush_below = 0;  // float32 values of a smaller magnitude count as zero

    [[nodiscard]] std::uint32_t last() const { return operands[count - 1]; }
};

}  // namespace softgpu
